package integration

import (
	"crypto/md5"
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

// attempt is a request with the status that it must get.
type attempt struct {
	code          int
	request, body string
	headers       []string
}

func sending(code int, request, body string, headers ...string) attempt {
	return attempt{code, request, body, headers}
}

// servedSamples has a data object /a, a container /box/ and a queue /q.
func servedSamples(t *testing.T) *rig.Server {
	s := rig.Served(t)
	s.Want(201, "PUT /a", `{"value":"precious","metadata":{"colour":"red"}}`, asObject)
	s.Want(201, "PUT /box/", "")
	s.Want(201, "PUT /box/child", "child")
	s.Want(201, "PUT /q", "{}", asQueue)
	s.Want(204, "POST /q", `{"value":["one","two"]}`, asQueue)
	s.Want(201, "PUT /cdmi_domains/d/", `{"metadata":{"cdmi_domain_enabled":"true"}}`, asDomain)
	return s
}

func samplesNow(s *rig.Server) string {
	tree := s.Run(`cdmifs export mnt | sed 's/"[a-z._]*atime":"[^"]*"//g'`)
	return tree + s.Want(200, "GET /cdmi_domains/", "").Body + s.Want(200, "GET /cdmi_domains/d/", "").Body
}

func changeNothing(s *rig.Server, attempts ...attempt) {
	s.T.Helper()
	before := samplesNow(s)
	for _, a := range attempts {
		s.Want(a.code, a.request, a.body, a.headers...)
	}
	if after := samplesNow(s); after != before {
		s.T.Errorf("refused requests have changed\n%s\ninto\n%s", before, after)
	}
}

const emptyObject = `{"objectType":"application/cdmi-object","value":""}`

// everyWrite has a request for each route that changes something.
var everyWrite = []attempt{
	sending(204, "PUT /a", "new"),
	sending(204, "PATCH /a", `{"metadata":{"colour":"blue"}}`, asObject),
	sending(204, "PUT /a", parts(asObject+"\r\n\r\n{}", "\r\nnew"), asParts),
	sending(204, "PUT /a", `{"copy":"/box/child"}`, asObject),
	sending(202, "PUT /a", "part", "X-CDMI-Partial: upload-id=u;count=2"),
	sending(204, "PATCH /box/", `{"snapshot":"s"}`, asContainer),
	sending(201, "POST /box/", "new"),
	sending(201, "POST /cdmi_objectid/", "new"),
	sending(204, "POST /q", `{"value":["three"]}`, asQueue),
	sending(204, "POST /q", "four"),
	sending(201, "PUT /new?org.cdmifs.canonical", emptyObject),
	sending(204, "PUT /cdmi_domains/d/", `{"metadata":{"cdmi_domain_enabled":"true","a":"b"}}`, asDomain),
	sending(204, "DELETE /q?value", ""),
	sending(204, "DELETE /box/child", ""),
	sending(204, "DELETE /q", ""),
}

func everyWriteWith(code int, header string) (all []attempt) {
	for _, a := range everyWrite {
		all = append(all, sending(code, a.request, a.body, append([]string{header}, a.headers...)...))
	}
	return all
}

func contentMD5(body string) string {
	sum := md5.Sum([]byte(body))
	return "Content-MD5: " + b64(string(sum[:]))
}

func sha256Of(body string) string {
	sum := sha256.Sum256([]byte(body))
	return b64(string(sum[:]))
}

func TestEveryWriteRefusesHeadersThatItWouldNotHonour(t *testing.T) {
	s := servedSamples(t)
	var attempts []attempt
	for _, header := range []string{
		"If: (<urn:uuid:1>)", `If-Range: "x"`, "If-Unmodified-Since: yesterday", "Lock-Token: <a>", "Overwrite: F",
		"Depth: 0", "Range: bytes=0-1", "X-HTTP-Method-Override: GET", "X-CDMI-Partail: true", "X-CDMI-NoClobber: true",
		"x-amz-copy-source: /b/k", "x-amz-object-lock-legal-hold: ON", "x-amz-server-side-encryption: AES256",
		"X-Oss-Forbid-Overwrite: true", "x-emc-retention-period: 9", "x-goog-acl: private",
		"x-amz-version-id: 1", "x-amz-content-sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER", "Content-Range: ",
		contentMD5("other"), "Content-MD5: !", "Digest: unixsum=1", "OC-Checksum: ADLER32:1",
		"Digest: SHA-256=" + sha256Of("other"), "Content-Digest: sha-256=:" + sha256Of("other") + ":",
		"Repr-Digest: sha-256=:" + sha256Of("other") + ":", "x-amz-checksum-crc32: AAAAAQ==",
	} {
		attempts = append(attempts, everyWriteWith(400, header)...)
	}
	attempts = append(attempts, everyWriteWith(415, "Content-Encoding: identity, gzip")...)
	attempts = append(attempts, everyWriteWith(412, `If-Match: "other"`)...)
	attempts = append(attempts, everyWriteWith(412, "If-Match: ")...)
	changeNothing(s, attempts...)

	// The same requests work with what clients and proxies add, and with a checksum that is right.
	for _, a := range everyWrite {
		s.Want(a.code, a.request, a.body, append([]string{
			contentMD5(a.body), "Content-Digest: unknown=:AA==:, sha-256=:" + sha256Of(a.body) + ":",
			"Via: 1.1 proxy", "X-Forwarded-For: 192.0.2.1", "X-Amzn-Trace-Id: 1", "X-Amz-Cf-Id: 1", "Cookie: a=b",
			"Cache-Control: no-cache", "Content-Language: en", "Content-Disposition: inline", "If-Modified-Since: 0",
			"Want-Content-Digest: sha-256=1", "Content-Encoding: identity", "Destination-Service: a", "Iframe-Id: 1",
		}, a.headers...)...)
	}
}

func TestWritesRefuseWhatTheyWouldPassOver(t *testing.T) {
	s := servedSamples(t)
	var attempts []attempt
	for _, a := range everyWrite {
		separator := "?"
		if strings.Contains(a.request, "?") {
			separator = "&"
		}
		attempts = append(attempts, sending(400, a.request+separator+"legal-hold", a.body, a.headers...))
	}
	unquotedTag := strings.Trim(s.Want(200, "HEAD /a", "").Header.Get("ETag"), `"`)
	const firstTwo = "Content-Range: bytes 0-1/8"
	changeNothing(s, append(attempts,
		sending(400, "PUT /a?metadata=colour", "blue"),
		sending(400, "PATCH /a?metadata=colour", ""),
		sending(400, "PUT /a?valeu=0-1", "xx"),
		sending(400, "PUT /a?value=", "xx"),
		sending(400, "PUT /a?value=2-3", "xx", firstTwo),
		sending(400, "PATCH /a?metadata=", `{"metadata":{}}`, asObject),
		sending(400, "PATCH /a?mimetype=text/html", "{}", asObject),
		sending(400, "PATCH /a?value=0-1", `{"serialize":"/box/child"}`, asObject),
		sending(400, "PATCH /a?value=0-1", `{"copy":"/q"}`, asObject),
		sending(400, "PATCH /a", `{"copy":"/box/child"}`, asObject, firstTwo),
		sending(400, "PATCH /a", `{"copy":"/box/child?versionId=1"}`, asObject),
		sending(400, "PATCH /a", `{"valuerange":"2-3","value":"xx"}`, asObject),
		sending(400, "PATCH /a", `{"valuerange":"0-1","value":"pr"}`, asObject),
		sending(400, "PUT /a?metadata:colour", `{"metadata":{"colour":"red"},"value":"stale"}`, asObject),
		sending(400, "PATCH /a?mimetype", `{"mimetype":"a/b","metadata":{}}`, asObject),
		sending(400, "PUT /a", "xx", firstTwo, "Repr-Digest: sha-256=:"+sha256Of("xx")+":"),
		sending(415, "PATCH /a", `{"a":null}`, "Content-Type: application/merge-patch+json"),
		sending(415, "PUT /a", `{"metadata":{}}`, "Content-Type: application/cdmi-objet"),
		sending(400, "PUT /a", parts(asObject+"\r\n\r\n{}", contentMD5("other")+"\r\n\r\nnew"), asParts),
		sending(415, "PUT /a", parts(asObject+"\r\n\r\n{}", "Content-Encoding: gzip\r\n\r\nnew"), asParts),
		sending(400, "PUT /new?org.cdmifs.canonical", emptyObject, "X-CDMI-Partial: true"),
		sending(400, "POST /q", `{"move":"/a?value=0-1"}`, asQueue),
		sending(400, "POST /q", `{"value":["x"],"metadata":{"cdmi_hold_id":["h"]}}`, asQueue),
		sending(400, "POST /q", "xx", firstTwo),
		sending(400, "POST /box/?org.cdmifs.mirror=list", "\x00", `If-Match: "other"`),
		sending(400, "DELETE /a", "", firstTwo),
		sending(400, "DELETE /a", "", "X-CDMI-Partial: upload-id=u"),
		sending(400, "DELETE /q", `{"values":1}`),
		sending(400, "GET /a?versionId=1", ""),
		sending(412, "GET /a?org.cdmifs.canonical", "", `If-Match: "other"`),
		sending(412, "GET /cdmi_capabilities/", "", `If-Match: "other"`),
		sending(412, "PUT /cdmi_domains/d/", `{"metadata":{}}`, asDomain, "If-None-Match: *"),
		sending(412, "PUT /cdmi_domains/e/", "{}", asDomain, "If-Match: *"),
		sending(412, "PUT /a", "new", "If-None-Match: "+unquotedTag),
		sending(412, "PUT /a", "new", "If-Modified-Since: Fri, 01 Jan 2100 00:00:00 GMT"),
	)...)

	s.Holds("/a?_=1700000000&v=2", "precious")
	s.Want(204, "PATCH /a?mimetype;mode", `{"mimetype":"a/b","mode":"x","references":[],"movie":1}`, asObject)
	s.Want(204, "PUT /a?value=0-1", "PR", firstTwo)
	s.Want(201, "PUT /b", `{"copy":"/a?value=0-3"}`, asObject)
	s.Holds("/b", "PRec")
	s.Want(204, "DELETE /b", "{}", "Depth: infinity")
}

func TestMisspeltFieldsAndEmptyPromisesAreRefused(t *testing.T) {
	s := servedSamples(t)
	var attempts []attempt
	for _, field := range []string{
		"Value", "valeu", "values", "valueTransferEncoding", "meta_data", "metdata", "deserialise", "cdmi_hold_id",
	} {
		body := fmt.Sprintf(`{%q:"x"}`, field)
		attempts = append(attempts, sending(400, "PATCH /a", body, asObject), sending(400, "PUT /new", body, asObject))
	}
	for _, item := range []string{
		"cdmi_versioning", "cdmi_versions_count", "cdmi_versioning_provided", "cdmi_encryption", "cdmi_enc_key_id",
		"cdmi_retention_peroid", "cdmi_legal_hold",
	} {
		body := fmt.Sprintf(`{"metadata":{%q:"1"}}`, item)
		attempts = append(attempts, sending(400, "PATCH /a", body, asObject),
			sending(400, "PUT /new/", body, asContainer), sending(400, "PUT /cdmi_domains/d/", body, asDomain))
	}
	changeNothing(s, append(attempts,
		sending(403, "PATCH /a", `{"metadata":{"cdmi_ACL":[{}]}}`, asObject),
		sending(400, "PUT /cdmi_domains/d/", `{"metadata":{"cdmi_hold_id":["h"]}}`, asDomain),
	)...)
	const harmless = `{"metadata":{"cdmi_retention_id":"7","cdmi_block_size":"1","cdmi_encryption":""}}`
	s.Want(204, "PATCH /a", harmless, asObject)

	// What came through the mount stays readable, and can be written back and copied.
	s.Run(`echo x >src; setfattr -n user.cdmi_versioning -v value src; rsync -X src mnt/kept
		setfattr -n user.cdmi_encryption -v AES_XTS_256 mnt/kept`)
	s.Want(204, "PUT /kept", s.Want(200, "GET /kept", "", wantObject).Body, asObject)
	copied := s.Want(201, "PUT /twin", `{"copy":"/kept"}`, asObject)
	same(t, copied.Field("metadata", "cdmi_versioning"), "value")
	same(t, copied.Field("metadata", "cdmi_encryption_provided"), "")

	sealed := rig.Serve(rig.New(t).Init("--encrypt"))
	sealed.Want(201, "PUT /a", `{"metadata":{"cdmi_encryption":"AES_XTS_256"}}`, asObject)
}

func TestChecksumsOfChunkedBodies(t *testing.T) {
	s := rig.Served(t)
	send := func(end string, headers ...string) string {
		conn := s.Dial("PUT /a", append(headers, "Transfer-Encoding: chunked")...)
		_, err := io.WriteString(conn, "4\r\n1234\r\n5\r\n56789\r\n"+end+"\r\n")
		must(t, err)
		must(t, conn.CloseWrite())
		reply, err := io.ReadAll(conn)
		must(t, err)
		return string(reply[9:12])
	}
	const body = "123456789"
	same(t, send("0\r\n", contentMD5("other")), "400")
	same(t, send("0\r\n"+contentMD5("other")+"\r\n", "Trailer: Content-MD5"), "400")
	same(t, send("0\r\n"+contentMD5("other")+"\r\n"), "400")
	same(t, send("0\r\nIf-Match: *\r\n"), "400")
	same(t, send("0;fingerprint="+fingerprint("")+"\r\n0\r\n", contentMD5(body)), "400")
	s.Want(404, "GET /a", "")
	same(t, send("0\r\nContent-Digest: sha-256=:"+sha256Of(body)+":\r\n", "Trailer: Content-Digest"), "201")
	// These are the check values that the catalogues of CRCs give.
	same(t, send("0\r\n", "x-amz-checksum-crc32: cbf43926", "Content-CRC32C: "+b64("\xe3\x06\x92\x83"),
		"x-amz-checksum-crc64nvme: ae8b14860a799888"), "204")
	s.Holds("/a", body)
}

func TestOneOfManyConditionalRequestsWins(t *testing.T) {
	s := servedSamples(t)
	for round := range 10 {
		s.Want(204, "POST /q", `{"value":["a","b"]}`, asQueue)
		for _, a := range []attempt{
			sending(204, "POST /q", "value"),
			sending(204, "DELETE /q?value", ""),
			sending(201, "POST /box/", "value"),
			sending(204, "PUT /box/", `{"copy":"/box/"}`, asContainer),
		} {
			_, uri, _ := strings.Cut(a.request, " ")
			condition := "If-Match: " + s.Want(200, "HEAD "+uri, "").Header.Get("ETag")
			var winners atomic.Int32
			var group sync.WaitGroup
			for range 8 {
				group.Go(func() {
					reply := s.Do(a.request, a.body, append([]string{condition}, a.headers...)...)
					if reply.Code == a.code {
						winners.Add(1)
					} else if reply.Code != http.StatusPreconditionFailed {
						t.Errorf("%s gave %d: %s", a.request, reply.Code, reply.Body)
					}
				})
			}
			group.Wait()
			if winners.Load() != 1 {
				t.Fatalf("round %d: %d requests %q with one ETag were carried out", round, winners.Load(), a.request)
			}
		}
	}
}
