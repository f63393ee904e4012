package integration

import (
	"encoding/xml"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"cdmifs/integration/rig"
)

func TestTheTableOfConformanceNamesRealTests(t *testing.T) {
	declaration, exists := regexp.MustCompile(`(?m)^func (\w+)\(\w+ \*testing\.[TF]\)`), map[string]bool{}
	must(t, filepath.WalkDir("..", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, "_test.go") {
			return err
		}
		source, err := os.ReadFile(path)
		for _, match := range declaration.FindAllSubmatch(source, -1) {
			exists[string(match[1])] = true
		}
		return err
	}))
	page, err := os.ReadFile("../docs/conformance.md")
	must(t, err)
	rows := regexp.MustCompile(`(?m)^\| (.+) \| (Yes|Partly|No)\b.* \|(.*)\|$`).FindAllStringSubmatch(string(page), -1)
	if all := strings.Count(string(page), "\n|") - strings.Count(string(page), "\n| **") - 2; len(rows) == 0 || len(rows) != all {
		t.Errorf("%d of %d rows say Yes, Partly or No", len(rows), all)
	}
	for _, row := range rows {
		if strings.TrimSpace(row[3]) == "" && row[2] == "No" {
			continue
		}
		for name := range strings.SplitSeq(row[3], ",") {
			if !exists[strings.Trim(name, " `")] {
				t.Errorf("%s: there is no test %q", row[1], name)
			}
		}
	}
}

func TestAFileLargerThanTheMemoryBudget(t *testing.T) {
	const budgetKiB = 128 << 10
	s := rig.Served(t, "--memory", "128M")
	// The mapped tables and the binary are the kernel's to drop, so only anonymous memory counts.
	peak := rig.JSON[int](s.Shell, fmt.Sprintf(`while [ ! -e done ]; do grep RssAnon /proc/%d/status; sleep .02; done >samples &
		c() { curl -sSfu "admin:$CDMIFS_PASSWORD" "$@"; }; trap 'touch done' EXIT
		head -c 200M /dev/urandom >mnt/large
		c -H '`+wantObject+`' "$URL/large?valuetransferencoding&value" | c -T - -H '`+asObject+`' -o /dev/null $URL/copy
		cmp mnt/large mnt/copy; cdmifs gc mnt >/dev/null; touch done; wait; awk '{print $2}' samples | sort -n | tail -1`, s.Status().PID))
	if peak > budgetKiB {
		t.Errorf("the daemon took %d KiB of a budget of %d", peak, budgetKiB)
	}
}

func TestTheCapabilitiesOfTheExtensions(t *testing.T) {
	s := rig.Served(t)
	const actions = `["cdmi_job_action_batch_parallel","cdmi_job_action_batch_sequential","cdmi_job_action_delete","cdmi_job_action_update_metadata",`
	for kind, starts := range map[string]map[string]string{
		"": {
			"jobs": "true", "jobs_global_container": "/cdmi_jobs/", "jobs_actions": actions, "serialization_json": "true", "data_dedupe": "true",
			"partial": "true", "partial_uploadid": "true", "partial_count": "true", "partial_range": "true", "partial_replace": "true", "partial_timeout": "86400",
		},
		"container/":  {"create_job_dataobject": "true", "create_job_container": actions, "job_container_actions": actions, "create_dataobject_dedupe": "true"},
		"dataobject/": {"job_states": `["Start","Pause","Cancel"]`},
	} {
		reply := s.Want(200, "GET /cdmi_capabilities/"+kind, "")
		for name, start := range starts {
			if got := reply.Field("capabilities", "cdmi_"+name); !strings.HasPrefix(got, start) {
				t.Errorf("cdmi_%s is %q, which does not start with %q", name, got, start)
			}
		}
	}
}

func TestWhereAPostedJobGoesAndWhatItsClientMayChange(t *testing.T) {
	s := rig.Served(t)
	const job = `{"metadata":{"cdmi_job_state":"Pause"},"valuetransferencoding":"json","value":{"cdmi_job_action":"delete","cdmi_job_target":[],"cdmi_job_autodelete":"0"}}`
	post := func(container string) string {
		return strings.TrimPrefix(s.Want(202, "POST "+container, job, asObject).Header.Get("Location"), s.URL)
	}
	made := s.Want(201, "PUT /own/", `{"metadata":{"cdmi_job_container_actions":["cdmi_job_action_delete"]}}`, asContainer)
	same(t, made.Field("metadata", "cdmi_job_container_actions_provided"), `["cdmi_job_action_delete"]`)
	global, own := post("/"), post("/own/")
	same(t, filepath.Dir(global)+" "+filepath.Dir(own), "/cdmi_jobs /own")
	same(t, s.Want(200, "GET /cdmi_jobs/", "").Field("children"), `["`+filepath.Base(global)+`"]`)

	s.Want(204, "PATCH "+own+"?metadata=cdmi_job_status&metadata=mine", `{"metadata":{"cdmi_job_status":"Complete","mine":"a"}}`, asObject)
	read := s.Want(200, "GET "+own+"?metadata", "")
	same(t, read.Field("metadata", "cdmi_job_status")+read.Field("metadata", "mine"), "Pendinga")
	s.Want(403, "PUT "+own, "other")
	s.Want(403, "PUT "+own, "other", partial+"upload-id=a;count=1")
	s.Want(204, "PATCH "+own+"?metadata=cdmi_job_state", `{"metadata":{}}`, asObject)
	s.Want(204, "PUT "+own, "other")

	s.Want(204, "PATCH "+global+"?metadata=cdmi_job_state", `{"metadata":{"cdmi_job_state":"Cancel"}}`, asObject)
	rig.Eventually(t, 30*time.Second, "the canceled job has deleted itself", func() bool { return s.Do("GET "+global, "").Code == 404 })
}

func TestTheCanonicalFormOfEachKind(t *testing.T) {
	s := rig.Served(t)
	s.Want(201, "PUT /box/", `{"metadata":{"cdmi_latency":"5","cdmi_throughput":"6"}}`, asContainer)
	s.Want(201, "PUT /box/in/", `{"metadata":{"cdmi_latency":"7"}}`, asContainer)
	s.Want(201, "PUT /box/in/a", `{"metadata":{"k":"v"},"mimetype":"a/b","valuetransferencoding":"base64","value":"/w=="}`, asObject)
	s.Want(201, "PUT /box/q", `{"metadata":{"k":"v"}}`, asQueue)
	s.Want(204, "POST /box/q", `{"value":["red","/w=="],"valuetransferencoding":["utf-8","base64"],"mimetype":["text/plain","a/b"]}`, asQueue)
	form := func(uri, name, end string) rig.Reply {
		t.Helper()
		s.Want(201, "PUT "+name, `{"serialize":"`+uri+`"}`, asObject)
		reply := s.Want(200, "GET "+name, "")
		if !strings.HasSuffix(reply.Body, end+"\n") || reply.Field("objectID") != s.Want(200, "GET "+uri+"?objectID", "").Field("objectID") {
			t.Errorf("%s is serialized as %s", uri, reply.Body)
		}
		return reply
	}
	const value = `"valuetransferencoding":"base64","valuerange":"0-0","value":"/w=="}`
	object := form("/box/in/a", "/object", value)
	same(t, object.Field("mimetype")+object.Field("metadata", "k")+object.Field("metadata", "cdmi_latency")+object.Field("metadata", "cdmi_throughput"), "a/bv76")
	same(t, form("/box/in/", "/container", value+"]}").Field("childrenrange"), "0-0")
	queue := form("/box/q", "/queue", `"mimetype":["text/plain","a/b"],"valuetransferencoding":["utf-8","base64"],"valuerange":["0-2","0-0"],"value":["red","/w=="]}`)
	same(t, queue.Field("metadata", "k"), "v")

	s.Want(204, "DELETE /box/in/a", "")
	back := s.Want(201, "PUT /back", `{"deserialize":"/object"}`, asObject)
	same(t, back.Field("objectID")+back.Field("mimetype")+back.Field("metadata", "cdmi_latency"), object.Field("objectID")+"a/b7")
	s.Holds("/back", "\xff")
}

func TestAPartialUploadWithNoRangeReplacesUnlessToldNotTo(t *testing.T) {
	s := rig.Served(t)
	s.Want(201, "PUT /a", "012345")
	s.Want(204, "PUT /a", "ab", partial+"upload-id=a;count=1;replace=false")
	s.Holds("/a", "ab2345")
	s.Want(204, "PUT /a", "cd", partial+"upload-id=b;count=1")
	s.Holds("/a", "cd")
}

func TestTheFieldsOfAMasterObjectList(t *testing.T) {
	_, a := archive(rig.New(t))
	job := rig.XML[rig.Job](a, startBulk+"put&name=nightly&aggregating=true", `<Objects><Object Name="a" Size="5"/></Objects>`)
	a.Want(400, "GET /_rest_/job_chunk", "")
	var shape []string
	values := map[string]string{}
	for d := xml.NewDecoder(strings.NewReader(a.Want(200, "GET /_rest_/job_chunk?job="+job.ID, "").Body)); ; {
		token, err := d.Token()
		if err != nil {
			break
		}
		if element, ok := token.(xml.StartElement); ok {
			var names []string
			for _, attr := range element.Attr {
				names, values[element.Name.Local+"."+attr.Name.Local] = append(names, attr.Name.Local), attr.Value
			}
			shape = append(shape, fmt.Sprint(element.Name.Local, slices.Sorted(slices.Values(names))))
		}
	}
	same(t, strings.Join(shape, " "), "MasterObjectList[Aggregating BucketName CachedSizeInBytes ChunkClientProcessingOrderGuarantee CompletedSizeInBytes "+
		"EntirelyInCache JobId Naked Name OriginalSizeInBytes Priority RequestType StartDate Status UserId UserName] Nodes[] Node[EndPoint HttpPort Id] "+
		"Objects[ChunkId ChunkNumber NodeId] Object[Id InCache Latest Length Name Offset Version VersionId]")
	for name, want := range map[string]string{"Aggregating": "false", "Naked": "false", "BucketName": "b", "Name": "nightly", "RequestType": "PUT", "UserName": "admin"} {
		same(t, values["MasterObjectList."+name], want)
	}
	same(t, values["Objects.NodeId"], values["Node.Id"])
	_, err := time.Parse("2006-01-02T15:04:05.000Z", values["MasterObjectList.StartDate"])
	must(t, err)

	a.Want(200, "PUT /b/naked", "x")
	same(t, fmt.Sprint(strings.Count(a.Want(200, "GET /_rest_/job?full_details", "").Body, "<Job ")), "1")
}

func TestWhatCDMIHasAndThisServerLacks(t *testing.T) {
	s := rig.Served(t)
	s.Want(400, "PUT /a", inline(`{"objectType":"application/cdmi-object","value":[{"value":"a version"}]}`), asObject)
	s.Want(403, "PUT /a", `{"metadata":{"cdmi_acl":[]}}`, asObject)
	s.Want(400, "PUT /a/", `{"exports":{}}`, asContainer)
	s.Want(400, "PUT /a", `{"metadata":{"cdmi_queue_type":"cdmi_logging_queue"}}`, asQueue)
	s.Want(400, "PUT /a", `{"serialize":"`+usualDomain+`"}`, asObject)
	s.Want(400, "DELETE "+usualDomain, "")
	for _, kind := range []string{"", "container/", "dataobject/", "queue/", "domain/"} {
		offered := s.Want(200, "GET /cdmi_capabilities/"+kind, "").Field("capabilities")
		same(t, regexp.MustCompile(`version|acl|access_control|export|logging|(delete|serialize)_domain`).FindString(offered), "")
	}
}

func TestEmptyDataHasAFingerprintAndAnImportedJobNoStatus(t *testing.T) {
	s := rig.Served(t)
	s.Want(201, "PUT /empty", mapOf(fingerprint(""), ""), asObject)
	s.Holds("/empty", "")
	s.Want(201, "PUT /job", `{"metadata":{"cdmi_job_state":"Pause"},"value":"{\"cdmi_job_action\":\"gc\"}"}`, asObject)
	s.Expect("cdmifs export mnt/job | cdmifs import - mnt/copy >/dev/null; getfattr -m 'status|state' mnt/copy | grep user", "user.cdmi_job_state")
}
