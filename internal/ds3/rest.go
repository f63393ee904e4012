package ds3

import (
	"cmp"
	"errors"
	"net/http"
	"strings"
	"time"

	"cdmifs/internal/bucket"
	"cdmifs/internal/bulk"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

const (
	policyName = "cdmifs"
	// apiVersion is that of the protocol whose calls are answered.
	apiVersion = "5.8"
)

// routes are beneath /_rest_/. A slash at the end stands for the ID, which is passed on.
var routes = map[string]func(x *exchange, id string) error{
	"GET bucket": (*exchange).searchBuckets, "POST bucket": (*exchange).createBucket,
	"GET bucket/": (*exchange).showBucket, "PUT bucket/": (*exchange).startJob, "DELETE bucket/": (*exchange).deleteBucket,
	"DELETE folder/": (*exchange).deleteFolder,
	"GET object":     func(x *exchange, _ string) error { return x.searchObjects() }, "GET object/": (*exchange).showObject,
	"GET data_policy": (*exchange).showPolicy, "GET data_policy/": (*exchange).showPolicy,
	"GET system_information": (*exchange).showSystem, "GET system_health": (*exchange).showHealth,

	"GET job_chunk": (*exchange).showWindow, "GET job_chunk/": (*exchange).showChunk, "PUT job_chunk/": (*exchange).allocate,
	"GET job": (*exchange).listJobs, "GET job/": (*exchange).showJob, "PUT job/": (*exchange).modifyJob, "PUT active_job/": (*exchange).modifyJob,
	"DELETE job": (*exchange).cancelJobs, "DELETE job/": (*exchange).cancelJobs,
	"DELETE active_job": (*exchange).cancelJobs, "DELETE active_job/": (*exchange).cancelJobs,
	"GET active_job": showRecords(bulk.InProgress), "GET active_job/": showRecords(bulk.InProgress),
	"GET completed_job": showRecords(bulk.Completed), "GET completed_job/": showRecords(bulk.Completed),
	"GET canceled_job": showRecords(bulk.Canceled), "GET canceled_job/": showRecords(bulk.Canceled),
	"DELETE completed_job": clearHistory(bulk.Completed), "DELETE canceled_job": clearHistory(bulk.Canceled),
}

func (x *exchange) routeREST(path string) error {
	resource, id, _ := strings.Cut(path, "/")
	call := x.r.Method + " " + strings.ToLower(resource)
	if resource != "object" && resource != "folder" { // a key may end in a slash
		id = strings.TrimSuffix(id, "/")
	}
	if id != "" {
		call += "/"
	}
	// An operation makes a route mean something else.
	operation := strings.ToLower(x.query.get("operation"))
	if answer := routes[call]; answer != nil && !x.query.has("replicate") &&
		(operation == "" || (call == "PUT job_chunk/" && operation == "allocate") || (call == "PUT bucket/" && jobKinds[operation] != "")) {
		return answer(x, id)
	}
	return errUnsupported(strings.TrimSpace(x.r.Method + " /_rest_/" + resource + " " + operation))
}

// bucket takes a name or an ID.
func (x *exchange) bucket(name string) (*bucket.Bucket, error) {
	if name == "" {
		return nil, objects.Invalid("give a bucket_id: the name or the Id of a bucket")
	}
	b, err := bucket.Open(x.Objects, x.by, name)
	if id, idErr := bulk.ParseID(name); errors.Is(err, bucket.ErrNoBucket) && idErr == nil {
		if listErr := bucket.Each(x.r.Context(), x.Objects, x.by, func(other *bucket.Bucket) error {
			if x.bucketID(other.Ino) == id.String() {
				b, err = other, nil
			}
			return nil
		}); listErr != nil {
			return nil, listErr
		}
	}
	return b, err
}

func (x *exchange) bucketFields(b *bucket.Bucket, owner string) []field {
	return []field{{"Id", x.bucketID(b.Ino)}, date("CreationDate", b.Btime.Go()), {"DataPolicyId", x.id("policy")}, {"Name", b.Name}, {"UserId", x.userID(owner)}}
}

func (x *exchange) searchBuckets(string) error {
	matches, ownerOf := like(x.query.get("name")), x.owners()
	return x.replyPage("Bucket", func(visit func(func() []field) error) error {
		return bucket.Each(x.r.Context(), x.Objects, x.by, func(b *bucket.Bucket) error {
			if !matches(b.Name) {
				return nil
			}
			return visit(func() []field { return x.bucketFields(b, ownerOf(b.UID)) })
		})
	})
}

func (x *exchange) createBucket(string) error {
	if err := x.checkPolicy(x.query.get("data_policy_id")); err != nil {
		return err
	}
	b, err := bucket.Create(x.Objects, x.by, x.query.get("name"))
	if err = cmp.Or(err, x.Objects.Volume.Commit()); err != nil {
		return err
	}
	return x.data(http.StatusCreated, x.bucketFields(b, x.by.Name)...)
}

func (x *exchange) showBucket(name string) error {
	b, err := x.bucket(name)
	if err != nil {
		return err
	}
	return x.data(http.StatusOK, x.bucketFields(b, x.owners()(b.UID))...)
}

func (x *exchange) deleteBucket(name string) error {
	force := x.query.flag("force", false)
	b, err := x.bucket(name)
	if err = cmp.Or(err, x.query.err()); err != nil {
		return err
	} else if force {
		return x.done(http.StatusNoContent, b.DeleteTree(x.r.Context(), ""))
	}
	return x.done(http.StatusNoContent, b.Delete(x.r.Context()))
}

func (x *exchange) deleteFolder(path string) error {
	b, err := x.bucket(x.query.get("bucket_id"))
	key, keyErr := bucket.ParseKey(path)
	if err = cmp.Or(err, keyErr); err != nil {
		return err
	} else if !x.query.flag("recursive", false) {
		return objects.Invalid("a folder is deleted with all in it; say recursive")
	}
	return x.done(http.StatusNoContent, b.DeleteTree(x.r.Context(), key))
}

func (x *exchange) showObject(name string) error {
	b, err := x.bucket(x.query.get("bucket_id"))
	key, keyErr := bucket.ParseKey(name)
	if err = cmp.Or(err, keyErr); err != nil {
		return err
	}
	found, err := b.Find(key)
	if err != nil {
		return err
	}
	return x.data(http.StatusOK, x.objectFields(b, key, &found.Attr)...)
}

func (x *exchange) checkPolicy(id string) error {
	if id != "" && id != policyName && !strings.EqualFold(id, x.id("policy")) {
		return objects.Because(store.ErrNotFound, "there is no data policy %.60q; the only one is %s", id, policyName)
	}
	return nil
}

// showPolicy tells how every bucket behaves. Clients pick their checksum from it.
func (x *exchange) showPolicy(id string) error {
	fields := []field{
		{"Id", x.id("policy")}, {"Name", policyName}, {"ChecksumType", checksumTypes[0].name}, {"Versioning", "KEEP_LATEST"},
		truth("BlobbingEnabled", true), truth("EndToEndCrcRequired", false),
	}
	if err := x.checkPolicy(id); err != nil {
		return err
	} else if id != "" {
		return x.data(http.StatusOK, fields...)
	}
	return x.replyPage("DataPolicy", func(visit func(func() []field) error) error { return visit(func() []field { return fields }) })
}

func (x *exchange) showSystem(string) error {
	return x.reply(http.StatusOK, "Data", func(d *document) error {
		d.elements(field{"ApiVersion", apiVersion}, truth("BackendActivated", true), field{"InstanceId", x.id("node")},
			number("Now", time.Now().UnixMilli()), field{"SerialNumber", x.id("node")})
		d.record("BuildInformation", field{"Branch", "cdmifs"}, field{"Revision", x.Release}, field{"Version", x.Release})
		return nil
	})
}

func (x *exchange) showHealth(string) error {
	began, room := time.Now(), "NORMAL"
	status, err := x.Objects.Volume.Status()
	if err != nil {
		return err
	} else if status.Failure != "" {
		return errors.New(status.Failure)
	}
	if status.Full {
		room = "CRITICAL"
	}
	return x.data(http.StatusOK, field{"DatabaseFilesystemFreeSpace", room}, number("MsRequiredToVerifyDataPlannerHealth", time.Since(began).Milliseconds()))
}
