package integration

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"cdmifs/integration/rig"
)

func deletion(objects string) string { return "<Delete>" + objects + "</Delete>" }

func TestDS3RefusesWhatItWouldNotHonour(t *testing.T) {
	t.Parallel()
	s, a := archive(rig.New(t))
	a.Want(200, "PUT /b/d/k", "precious", "x-amz-meta-colour: red")
	a.Want(200, "PUT /empty", "")
	job := rig.XML[rig.Job](a, startBulk+"put&max_upload_size=4", `<Objects><Object Name="d/k" Size="8"/></Objects>`)
	const state = "find mnt mnt/cdmi_jobs -printf '%p %s %m %C@\n'; cat mnt/b/d/k"
	before := s.Run(state)

	for _, request := range []string{
		"PUT /b/d/k?legal-hold", "PUT /b/d/k?acl", "PUT /b/d/k?upload_id=1&part_number=1", "PUT /b/d/k?Job=1",
		"PUT /b/d/k?versionId=null", "DELETE /b/d/k?upload_id=1", "DELETE /b/d/k?tagging", "GET /b/d/k?attributes",
		"PUT /new?object-lock", "DELETE /empty?encryption", "DELETE /empty?prefix=a", "GET /b?versions",
		"GET /b?start-after=z", "GET /?max-buckets=1", "POST /_rest_/bucket?name=new&protected=true",
		"POST /_rest_/bucket?name=new&user_id=other", "DELETE /_rest_/bucket/b?force&dry_run",
		"DELETE /_rest_/folder/d?bucket_id=b&recursive&roll_back", "DELETE /_rest_/job?force&bucket=other",
		"DELETE /_rest_/job/" + job.ID + "?bucket_id=other", "GET /_rest_/object?bucket_id=b&start_date=1",
	} {
		a.Want(501, request, "")
	}
	for _, request := range []string{
		"PUT /b/d/k?job=&offset=0", "DELETE /b/d/k?version_id=", "DELETE /_rest_/job?bucket_id=",
		"DELETE /_rest_/bucket/b?force=false&force=true", "DELETE /_rest_/job?truncated=perhaps",
	} {
		a.Want(400, request, "")
	}
	a.Want(400, "PUT /b/d/k", "new", "x-amz-meta-cdmi_versioning: value")
	for _, header := range []string{
		"x-amz-object-lock-mode: COMPLIANCE", "x-amz-object-lock-legal-hold: ON", "x-amz-server-side-encryption: AES256",
		"X-Update-Range: append", "Upload-Offset: 8", "x-ms-range: bytes=0-0", "x-ms-if-tags: a", "x-ms-legal-hold: true",
		"x-ms-blob-content-md5: AA==",
		"x-amz-copy-source: /b/other", "x-amz-tagging: a=b", "x-amz-acl: public-read", "x-amz-grant-read: id=1",
		"x-amz-storage-class: GLACIER", "x-amz-write-offset-bytes: 8", "x-amz-checksum-xxhash3: AA==",
		"x-amz-content-sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER", "Content-Encoding: aws-chunked",
		"Content-Encoding: gzip", "Content-Range: bytes 0-4/8", "Range: bytes=0-4", "Content-SHA1: AA==",
		"Content-Digest: sha-256=:AA==:", "If-Modified-Since: Mon, 01 Jan 2001 00:00:00 GMT", "X-HTTP-Method-Override: GET",
	} {
		a.Want(501, "PUT /b/d/k", "other", header)
		a.Want(501, "DELETE /b/d/k", "", header)
		a.Want(501, "PUT /new", "", header)
	}
	a.Want(501, "PUT /new", "", "x-amz-bucket-object-lock-enabled: true")
	a.Want(501, "PUT /new", "<CreateBucketConfiguration/>")
	a.Want(501, "DELETE /b/d/k", "", `If-Match: "other"`)
	a.Want(501, "DELETE /_rest_/bucket/b?force", deletion(""))
	a.Want(501, "PUT /b/d/", "", "If-None-Match: *")
	a.Want(501, "PUT "+blobURI(job, job.Chunks[0].Blobs[0]), "four", "If-None-Match: *")
	for _, header := range []string{
		"x-amz-checksum-crc32: AAAAAA==", "x-amz-checksum-sha1: x", "x-amz-content-sha256: 00",
	} {
		a.Want(400, "PUT /b/d/k", "other", header)
		a.Want(400, "POST /b?delete", deletion("<Object><Key>d/k</Key></Object>"), header)
	}

	for body, code := range map[string]int{
		deletion("<Object><Key>d/k</Key></Object><Object><Key>x</Key><ETag>1</ETag></Object>"): 501,
		deletion("<Object><Key>d/k</Key><Size>1</Size></Object>"):                              501,
		deletion("<Object><Key>d/k</Key></Object><DryRun>true</DryRun>"):                       501,
		deletion("<Object><Key>d/k<Not/></Key></Object>"):                                      501,
		deletion("<Object><Key>d/</Key><Key>k</Key></Object>"):                                 400,
		"<Restore><Object><Key>d/k</Key></Object></Restore>":                                   400,
	} {
		a.Want(code, "POST /b?delete", body)
	}
	for _, object := range []string{`Offset="4"`, `VersionId="1"`, `Checksum="1"`} {
		a.Want(501, startBulk+"put", `<Objects><Object Name="n" Size="8" `+object+`/></Objects>`)
	}
	a.Want(501, startBulk+"put", `<Objects Encrypt="true"><Object Name="n" Size="8"/></Objects>`)
	a.Want(501, startBulk+"put", `<Objects><Objekt Name="n" Size="8"/></Objects>`)

	same(t, s.Run(state), before)
	same(t, reread(a, job).Status, "IN_PROGRESS")
}

// trailing is a body that gains a trailer, which its request has not declared.
type trailing struct {
	io.Reader
	trailer http.Header
}

func (t trailing) Read(p []byte) (int, error) {
	t.trailer.Set("X-Amz-Checksum-Crc32", "AAAAAA==")
	return t.Reader.Read(p)
}

func TestDS3RefusesATrailer(t *testing.T) {
	t.Parallel()
	s, a := archive(rig.New(t))
	put := func(trailer http.Header) int {
		return rig.Send("PUT", s.DS3+"/b/k", trailing{strings.NewReader("value"), trailer}, func(r *http.Request) {
			r.Trailer = trailer
			r.TransferEncoding = []string{"chunked"}
			a.Sign(r, "/b/k")
		}).Code
	}
	same(t, fmt.Sprint(put(http.Header{"X-Amz-Checksum-Crc32": nil})), "501")
	same(t, fmt.Sprint(put(http.Header{})), "501")
	s.Expect("ls mnt/b", "")
}

func TestDS3TakesWhatClientsAndProxiesAdd(t *testing.T) {
	t.Parallel()
	s, a := archive(rig.New(t))
	const value = "123456789" // the checksums are the published check values of their CRCs
	for _, header := range []string{
		"X-Forwarded-For: 192.0.2.1", "Via: 1.1 proxy", "X-Amzn-Trace-Id: Root=1", "Amz-Sdk-Request: attempt=1",
		"Cache-Control: no-cache", "Content-Encoding: identity", "x-amz-storage-class: STANDARD", "x-amz-tagging: ",
		"x-amz-content-sha256: UNSIGNED-PAYLOAD", fmt.Sprintf("x-amz-content-sha256: %x", sha256.Sum256([]byte(value))),
		"x-amz-sdk-checksum-algorithm: CRC32", "x-amz-checksum-crc32: y/Q5Jg==", "x-amz-checksum-crc32c: 4waSgw==",
		"x-amz-checksum-crc64nvme: " + b64("\xae\x8b\x14\x86\x0a\x79\x98\x88"),
	} {
		a.Want(200, "PUT /b/a%20b+c?x-id=PutObject&", value, header)
	}
	got := a.Want(200, "GET /b/a%20b+c?response-content-type=text/x&cached_only=", "", "x-amz-checksum-mode: ENABLED")
	same(t, got.Header.Get("Content-Type"), "text/x")
	listing := rig.XML[struct {
		Key          string `xml:"Contents>Key"`
		EncodingType string
	}](a, "GET /b?versions=False&encoding-type=url&marker=", "")
	same(t, fmt.Sprint(listing), "{a%20b%2Bc url}")

	rig.XML[rig.Job](a, startBulk+"put&aggregating=true&force&ignore_naming_conflicts&pre_allocate_job_space",
		`<Objects><Object Name="n" Size="1"/></Objects>`)
	for list, count := range map[string]string{
		"active_job?truncated=false": "1", "active_job?aggregating=true": "0", "bucket?user_id=nobody": "0",
		"data_policy?checksum_type=md5": "1", "data_policy?name=other": "0",
		"object?bucket_id=b&latest=true": "1", "object?bucket_id=b&latest=false": "0",
	} {
		same(t, list+a.Want(200, "GET /_rest_/"+list, "").Header.Get("total-result-count"), list+count)
	}
	quiet := a.Want(200, "POST /b?delete", `<Delete xmlns="http://s3.amazonaws.com/doc/2006-03-01/">
		<Quiet>true</Quiet> <Object><Key>a b+c</Key><VersionId/></Object> </Delete>`)
	same(t, quiet.Body, "<DeleteResult></DeleteResult>")
	s.Expect("ls mnt/b", "")
}

func TestDS3TakesTheSignatureOfABucketWithASlash(t *testing.T) {
	t.Parallel()
	s, a := archive(rig.New(t))
	a.Want(200, "PUT /b/k", "")
	for path, want := range map[string]int{"/b": 200, "/b/k": 403} {
		sign := func(r *http.Request) { a.Sign(r, path+"/") }
		if got := rig.Send("GET", s.DS3+path, nil, sign).Code; got != want {
			t.Errorf("%s gives %d; want %d", path, got, want)
		}
	}
}

func TestDS3HonoursConditions(t *testing.T) {
	t.Parallel()
	s, a := archive(rig.New(t))
	const longAgo = "Mon, 01 Jan 2001 00:00:00 GMT"
	a.Want(412, "PUT /b/d/k", "none", "If-Match: *")
	s.Expect("ls mnt/b", "")
	old := a.Want(200, "PUT /b/d/k", "first", "If-None-Match: *").Header.Get("ETag")
	tag := a.Want(200, "PUT /b/d/k", "second", "If-Match: "+old).Header.Get("ETag")
	for _, header := range []string{"If-None-Match: *", "If-Match: " + old, "If-Unmodified-Since: " + longAgo} {
		a.Want(412, "PUT /b/d/k", "other", header)
	}
	a.Want(400, "PUT /b/d/k", "other", "If-Unmodified-Since: yesterday")
	a.Want(412, "GET /b/d/k", "", "If-Match: "+old)
	a.Want(304, "GET /b/d/k", "", "If-None-Match: "+tag)
	a.Want(200, "GET /b/d/k", "", "If-Modified-Since: "+longAgo)
	same(t, a.Want(206, "GET /b/d/k", "", "Range: bytes=0-2", "If-Range: "+tag).Body, "sec")
	same(t, a.Want(200, "GET /b/d/k", "", "Range: bytes=0-2", "If-Range: "+old).Body, "second")

	for _, race := range [][2]string{{"PUT /b/new", "If-None-Match: *"}, {"PUT /b/d/k", "If-Match: " + tag}} {
		var writers sync.WaitGroup
		var winners, losers atomic.Int32
		for range 8 {
			writers.Go(func() {
				switch a.Do(race[0], "mine", race[1]).Code {
				case 200:
					winners.Add(1)
				case 412:
					losers.Add(1)
				}
			})
		}
		writers.Wait()
		same(t, fmt.Sprint(winners.Load(), losers.Load()), "1 7")
	}
}

func TestDS3NeverTakesANewerVersionForAnOlder(t *testing.T) {
	t.Parallel()
	s, a := archive(rig.New(t))
	put := func(value string) string {
		a.Want(200, "PUT /b/k", value)
		return rig.XML[struct {
			Version string `xml:"Contents>VersionId"`
		}](a, "GET /b", "").Version
	}
	old := put("old")
	current := put("new")
	for _, request := range []string{"GET /b/k?version_id=", "DELETE /b/k?version_id=", "DELETE /b/k?versionId="} {
		a.Want(404, request+old, "")
	}
	a.Want(404, startBulk+"get", `<Objects><Object Name="k" VersionId="`+old+`"/></Objects>`)
	reply := a.Want(200, "POST /b?delete", deletion("<Object><Key>k</Key><VersionId>"+old+"</VersionId></Object>"))
	if !strings.Contains(reply.Body, "ObjectNotFound") {
		t.Errorf("the deletion of an old version gives %s", reply.Body)
	}
	id := rig.XML[struct {
		ID string `xml:"S3Object>Id"`
	}](a, "GET /_rest_/object?bucket_id=b", "").ID
	a.Want(400, "DELETE /b/k?version_id="+id, "")
	a.Want(200, "GET /b/k?version_id="+id, "", "If-Unmodified-Since: 0")
	s.Expect("cat mnt/b/k", "new")
	a.Want(200, startBulk+"get", `<Objects ChunkClientProcessingOrderGuarantee="IN_ORDER"><Object Name="k"/></Objects>`)
	planned := a.Want(200, startBulk+"get", `<Objects><Object Name="k" VersionId="`+current+`"/></Objects>`)
	if !strings.Contains(planned.Body, current) {
		t.Errorf("the job does not name the version %s: %s", current, planned.Body)
	}
	a.Want(204, "DELETE /b/k?version_id="+current, "")
}

func TestDS3DeletesTheVersionOfAFolderThatHoldsSomething(t *testing.T) {
	t.Parallel()
	s, a := archive(rig.New(t))
	a.Want(200, "PUT /b/d/", "")
	a.Want(200, "PUT /b/d/k", "kept")
	versions := rig.XML[struct {
		All []string `xml:"Contents>VersionId"`
	}](a, "GET /b", "").All
	a.Want(204, "DELETE /b/d/?version_id="+versions[0], "")
	a.Want(404, "HEAD /b/d/", "")
	s.Expect("cat mnt/b/d/k", "kept")
}

func TestDS3KeepsPrivateThingsPrivate(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	s, a := archive(rig.New(t))
	s.AddUser("ann", 2001)
	ann := s.Archiver("ann")
	s.Run("cd mnt/b; echo a | tee old >shared; chmod 666 shared; mkdir inherits; setfacl -dm u:2001:r inherits")
	for _, path := range []string{"/own", "/b/folder/", "/b/new", "/b/old", "/b/inherits/f"} {
		a.Want(200, "PUT "+path, "", "x-amz-acl: private")
		ann.Want(403, "GET "+path, "")
		ann.Want(403, "HEAD "+path, "")
	}
	ann.Want(403, "PUT /b/shared", "mine", "x-amz-acl: private")
	s.Expect("cat mnt/b/shared", "a")
	s.Run("setfacl -m u:2001:rw mnt/b/shared")
	a.Want(200, "PUT /b/shared", "b", "x-amz-acl: private", "If-Match: *")
	ann.Want(403, "GET /b/shared", "")
	s.Expect("stat -c %a mnt/b/shared", "600")

	a.Want(200, "PUT /b/labelled/", "", "x-amz-meta-client: secret")
	same(t, ann.Want(200, "HEAD /b/labelled/", "").Header.Get("x-amz-meta-client"), "secret")
	s.Run("chmod 711 mnt/b/labelled; touch mnt/own/f")
	same(t, ann.Want(403, "HEAD /b/labelled/", "").Header.Get("x-amz-meta-client"), "")
	ann.Want(403, "DELETE /own", "") // 409 would tell her that it holds something
}
