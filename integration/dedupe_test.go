package integration

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"cdmifs/integration/rig"
)

func fingerprint(data string) string { return fmt.Sprintf("SHA256:%x", sha256.Sum256([]byte(data))) }

// mapOf takes a fingerprint and a value for each entry.
func mapOf(pairs ...string) string {
	var entries []string
	for i := 0; i < len(pairs); i += 2 {
		entries = append(entries, fmt.Sprintf(`{"fingerprint":%q,"value":%q}`, pairs[i], pairs[i+1]))
	}
	return `{"fingerprintmap":[` + strings.Join(entries, ",") + `]}`
}

const this, rest = "This", " is the Value of this Data Object"

// chunked sends a body as it is, and returns the status and the body of the only reply.
func chunked(t *testing.T, c rig.Client, request, body string) string {
	t.Helper()
	conn := c.Dial(request, "Content-Type: text/plain;charset=utf-8", "Content-Length: 37", "Transfer-Encoding: chunked")
	_, err := io.WriteString(conn, body)
	must(t, err)
	must(t, conn.CloseWrite())
	reply, err := io.ReadAll(conn)
	if must(t, err); strings.Count(string(reply), "HTTP/1.1 ") != 1 {
		t.Errorf("there is not one reply: %q", reply)
	}
	_, text, _ := strings.Cut(string(reply), "\r\n\r\n")
	return string(reply[9:12]) + " " + text
}

func TestFingerprintsInChunks(t *testing.T) {
	s, first, second := rig.Served(t), "0;fingerprint="+fingerprint(this)+"\r\n", `0;fingerprint="`+fingerprint(rest)+"\"\r\n"
	if got := chunked(t, s.Client, "PUT /a", first+second+first+"0\r\n\r\n"); !strings.HasPrefix(got, "409") || !strings.Contains(got, "[\n\""+fingerprint(this)+"\",\n\""+fingerprint(rest)+"\"\n]") {
		t.Errorf("example 2 gave %q", got)
	}
	s.Want(404, "GET /a", "")
	same(t, chunked(t, s.Client, "PUT /a", "4"+first[1:]+this+"\r\n21"+second[1:]+rest+"\r\n0\r\n\r\n")[:3], "201")
	same(t, chunked(t, s.Client, "PUT /b", "2;other\r\n<<\r\n"+first+"\r\n"+second+"2\r\n>>\r\n0\r\nTrailer: x\r\n\r\n")[:3], "201")
	s.Holds("/a", example)
	s.Holds("/b", "<<"+example+">>")
	smuggled := "DELETE /a HTTP/1.1\r\nHost: test\r\nAuthorization: Basic " + b64("admin:"+rig.Password) + "\r\n\r\n"
	for _, body := range []string{first, first + "\r\n", first + "\r\n" + smuggled, "4" + first[1:] + "Fish\r\n0\r\n\r\n", "33" + second[1:] + rest + "\r\n0\r\n\r\n",
		"0;fingerprnt=x\r\n\r\n", "0\r\n" + first + "0\r\n\r\n", "2\r\nabc\r\n0\r\n\r\n", "2\nab\n0\n\n"} {
		same(t, chunked(t, s.Client, "PUT /c", body)[:3], "400")
	}
	same(t, chunked(t, s.Client, "PUT /none/c", first+"\r\n"+smuggled)[:3]+chunked(t, s.Client, "PUT /c?org.cdmifs.canonical", first+"\r\n"+smuggled)[:3], "404400")
	s.Expect(`ls mnt | xargs; head -c 9M /dev/urandom >big; curl -sfu "admin:$CDMIFS_PASSWORD" -T - $URL/big <big; cmp big mnt/big`, "a b")
}

func TestFingerprintMaps(t *testing.T) {
	s := rig.Served(t)
	s.Run("echo -n This >mnt/known; sync mnt")
	same(t, s.Want(409, "PUT /a", mapOf(fingerprint(this), "", fingerprint(rest), ""), asObject).Field("fingerprintmap"), "[\n"+`{"fingerprint":"`+fingerprint(rest)+`","value":""}`+"\n]")
	s.Want(400, "PUT /a", mapOf(fingerprint(rest), "istheValueofthisDataObject"), asObject)
	made := s.Want(201, "PUT /a", strings.Replace(mapOf(fingerprint(this), "", fingerprint(rest), rest), "map", "Map", 1), asObject)
	same(t, made.Field("metadata", "cdmi_size")+made.Field("mimetype"), "37text/plain")
	same(t, strings.ReplaceAll(s.Want(200, "GET /a?fingerprintmap", "", wantObject).Body, "\n", ""),
		fmt.Sprintf(`{"fingerprintmap":[{"fingerprint":%q,"offset":"0","length":"4"},{"fingerprint":%q,"offset":"4","length":"33"}]}`, fingerprint(this), fingerprint(rest)))
	s.Want(204, "PATCH /a", parts(asObject+"\r\n\r\n"+`{"fingerprintmap":[{"fingerprint":"`+fingerprint("new")+`","part":"2"},{"fingerprint":"`+fingerprint(this)+`"},{"fingerprint":"x:1","part":2}]}`, "\r\nnew"), asParts)
	s.Holds("/a", "newThisnew")
	s.Want(400, "PATCH /a", `{"fingerprintmap":[{"fingerprint":"x:1","part":"2"}]}`, asObject)
	s.Want(204, "PATCH /a", `{"fingerprintmap":[{"fingerprint":"x:2"},{"value":"/w==","fingerprint":"x:2"}],"valuetransferencoding":"base64"}`, asObject)
	s.Holds("/a", "\xff\xff")

	// The map of any file covers it, and builds it again.
	s.Run("head -c 300K /dev/urandom >mnt/image; truncate -s 30000001 mnt/image; echo end >>mnt/image; truncate -s +5000 mnt/image")
	text, listed := s.Want(200, "GET /image", "").Body, s.Want(200, "GET /image?fingerprintmap", "")
	var entries []struct {
		Fingerprint    string
		Offset, Length int `json:",string"`
	}
	must(t, json.Unmarshal([]byte(listed.Field("fingerprintmap")), &entries))
	end := 0
	for _, e := range entries {
		if same(t, fmt.Sprint(e.Offset, e.Fingerprint), fmt.Sprint(end, fingerprint(text[e.Offset:][:e.Length]))); t.Failed() {
			return
		}
		end += e.Length
	}
	before := s.Status().UniqueBytes
	s.Want(201, "PUT /again", listed.Body, asObject)
	if s.Holds("/again", text); end != len(text) || s.Status().UniqueBytes != before {
		t.Errorf("the map covers %d of %d bytes, or its copy stored data", end, len(text))
	}
}

func TestAFingerprintIsNoPassword(t *testing.T) {
	rig.NeedRoot(t)
	s := rig.Served(t)
	ann, bob := s.AddUser("ann", 4001), s.AddUser("bob", 4002)
	s.Run("chmod 777 mnt; echo -n mounted >mnt/secret; chmod 602 mnt/secret; echo -n open >mnt/open; chmod 666 mnt/open")
	ann.Want(201, "PUT /anns", mapOf(fingerprint("pin 1234"), "pin 1234", "md5:1", "hers"), asObject)
	ann.Want(201, "PUT /plain", "plainly")
	before := s.Status().UniqueBytes
	for _, named := range []string{fingerprint("pin 1234"), fingerprint("mounted"), fingerprint("open"), fingerprint("absent"), "md5:1"} {
		bob.Want(409, "PUT /b", mapOf(named, ""), asObject)
	}
	bob.Want(409, "PATCH /secret", mapOf(fingerprint("mounted"), ""), asObject)
	bob.Want(400, "PUT /b", mapOf(fingerprint("mounted"), ""), asObject, "X-CDMIFS-Basis: /secret")
	bob.Want(201, "PUT /b", mapOf(fingerprint("open"), "", "md5:1", "hers"), asObject, "X-CDMIFS-Basis: /open")
	if s.Status().UniqueBytes != before {
		t.Error("the same data was stored twice")
	}
	bob.Want(204, "PATCH /b", mapOf("md5:1", "poison"), asObject)
	bob.Want(204, "PATCH /open", mapOf(fingerprint("open"), "", fingerprint("open"), ""), asObject)
	s.Crash()
	ann.Want(201, "PUT /c", mapOf("md5:1", "", fingerprint("plainly"), ""), asObject)
	ann.Holds("/c", "hersplainly")

	// What was cut from a chunk is not in the map, and not known through it.
	s.Run("truncate -s 3 mnt/anns")
	listed := bob.Want(200, "GET /anns?fingerprintmap", "").Body
	bob.Want(409, "PUT /d", mapOf(fingerprint("pin 1234"), ""), asObject, "X-CDMIFS-Basis: /anns")
	bob.Want(201, "PUT /d", listed, asObject, "X-CDMIFS-Basis: /anns")
	if bob.Holds("/d", "pin"); !strings.Contains(listed, fingerprint("pin")) {
		t.Errorf("the map is %s", listed)
	}
	s.Run("rm mnt/{b,c,anns,plain}; cdmifs gc mnt")
	ann.Want(409, "PUT /e", mapOf(fingerprint("plainly"), ""), asObject)
}

const partial = "X-CDMI-Partial: "

func TestTheExamplesOfPartialUploads(t *testing.T) {
	s := rig.Served(t)
	s.Want(201, "PUT /one", example, partial+"false")
	s.Want(202, "PUT /two", example, partial+"true", "Content-Type: text/plain;charset=utf-8")
	s.Want(202, "PUT /three", "in two parts.", partial+"true", "Content-Range: 37-49")
	s.Want(202, "PATCH /three", example, partial+"true", "Content-Range: 0-36")
	s.Want(404, "GET /two", "")
	same(t, s.Want(202, "GET /two", "", wantObject).Field("completionStatus"), "Processing")
	s.Crash()
	s.Expect("ls mnt", "one")
	s.Want(201, "PUT /two", "in two parts.", partial+"false")
	s.Want(201, "PUT /three", "", partial+"false")
	s.Holds("/two", example+"in two parts.")
	s.Expect("cat mnt/three; getfattr --only-values -n user.cdmi_mimetype mnt/two", example+"in two parts.text/plain;charset=utf-8")

	at := func(code int, terms, span, data string) {
		t.Helper()
		s.Want(code, "PUT /one", data, partial+terms, "Content-Range: bytes "+span+"/*")
	}
	at(202, "upload-id=a;count=2", "0-3", "XXXX")
	at(202, "upload-id=a", "0-3", "THIS")
	at(400, "upload-id=a", "3-4", "xx")
	at(400, "upload-id=a;count=3", "5-6", "xx")
	at(400, "upload-id=a;range=0-9", "5-6", "xx")
	at(202, "upload-id=b; replace=true", "2-2", "b")
	at(400, "upload-id=b;replace=false", "4-4", "x")
	s.AddUser("other", 0).Want(202, "PUT /one", "xx", partial+"upload-id=a;count=2", "Content-Range: 5-6")
	s.Holds("/one", example)
	at(204, "upload-id=a", "5-6", "IS")
	at(204, "upload-id=a", "5-6", "IS")
	at(400, "upload-id=a", "8-8", "x")
	s.Holds("/one", "THIS IS"+example[7:])
	at(202, "upload-id=b", "4-4", "c")
	at(400, "upload-id=b;count=1", "4-4", "c")
	s.Want(204, "PUT /one", "", partial+"upload-id=b;count=2")
	s.Holds("/one", "\x00\x00b\x00c")
	for _, terms := range []string{"yes", "count=2", "upload-id=c;count=0", "upload-id=c;count=1;range=0-1", "upload-id=c;replace=maybe"} {
		at(400, terms, "0-0", "x")
	}
	same(t, s.Want(202, "PUT /j", `{"value":"a","metadata":{"k":"v"}}`, asObject, partial+"upload-id=j;count=2").Field("completionStatus"), "Processing")
	same(t, s.Want(201, "PUT /j", `{"value":"b"}`, asObject, partial+"upload-id=j").Field("metadata", "k"), "v")
	s.Holds("/j", "ab")
}

func TestPartsInAnyOrderMakeTheSameChunks(t *testing.T) {
	s, rng := rig.Served(t), rig.Random(t)
	for round := range 6 {
		data, uri := rig.Noise(uint64(round), 1<<20+rng.IntN(1<<20)), fmt.Sprint("/", round)
		clear(data[rng.IntN(len(data)/2):][:20_000])
		rig.Write(t, s.Path("whole"), data)
		s.Run("cdmifs gc mnt")
		before, cuts := s.Status().UniqueBytes, []int{0}
		for cuts[len(cuts)-1] < len(data) {
			cuts = append(cuts, min(len(data), cuts[len(cuts)-1]+2+rng.IntN(300_000)))
		}
		terms := partial + []string{fmt.Sprint("upload-id=a;count=", len(cuts)-1), fmt.Sprint("upload-id=a;range=0-", len(data)-1)}[round%2]
		send := func(code, lo, hi int, data []byte) {
			s.Want(code, "PUT "+uri, string(data[lo:hi]), terms, fmt.Sprintf("Content-Range: bytes %d-%d/%d", lo, hi-1, len(data)))
		}
		order := rng.Perm(len(cuts) - 1)
		var senders sync.WaitGroup
		for _, i := range order[1:] {
			retries, overlaps := rng.IntN(2) == 0, rng.IntN(2) == 0 && cuts[i+1]-cuts[i] > 1
			senders.Go(func() {
				if retries {
					send(202, cuts[i], cuts[i+1], rig.Noise(99, len(data)))
				}
				if send(202, cuts[i], cuts[i+1], data); overlaps {
					send(400, cuts[i]+1, cuts[i+1], data)
				}
			})
		}
		if senders.Wait(); round%3 == 0 {
			s.Run("cdmifs gc mnt")
			s.Crash()
		}
		s.Run("[ ! -e mnt" + uri + " ]")
		send(201, cuts[order[0]], cuts[order[0]+1], data)
		if s.Run("cmp mnt/whole mnt" + uri + "; cdmifs gc mnt"); s.Status().UniqueBytes != before {
			t.Errorf("round %d: %d unique bytes became %d", round, before, s.Status().UniqueBytes)
		}
	}
}

func TestAbandonedPartsExpire(t *testing.T) {
	t.Parallel()
	s := rig.Served(t, "--upload-timeout", "2s")
	same(t, s.Want(200, "GET /cdmi_capabilities/", "").Field("capabilities", "cdmi_partial_timeout"), "2")
	s.Want(202, "PUT /a", string(rig.Noise(1, 1<<20)), partial+"upload-id=a;count=2")
	rig.Eventually(t, time.Minute, "the part is collected", func() bool {
		s.Run("cdmifs gc mnt")
		return s.Status().UniqueBytes == 0
	})
	s.Want(202, "PUT /a", "late", partial+"upload-id=a;count=2")
}

func TestUploadsThatAreRepeatedOrGivenUp(t *testing.T) {
	s := rig.Served(t)
	const two = "X-CDMI-Partial: upload-id=a;count=2"
	for _, last := range []int{201, 204} {
		s.Want(202, "PUT /j", "abc", two, "Content-Range: bytes 0-2/*")
		s.Want(last, "PUT /j", "def", two, "Content-Range: bytes 3-5/*")
		s.Holds("/j", "abcdef")
		s.Run("echo other >mnt/j")
	}
	s.Want(202, "PUT /j", "junk", "X-CDMI-Partial: true")
	s.Want(204, "DELETE /j", "")
	s.Want(202, "PUT /j", "junk", "X-CDMI-Partial: true")
	s.Want(204, "DELETE /j", "")
	s.Want(201, "PUT /j", "fresh")
	s.Holds("/j", "fresh")

	s.Want(202, "PUT /k", "abc", "X-CDMI-Partial: true", "Content-Range: bytes 0-2/*")
	for _, code := range []int{201, 204} {
		s.Want(code, "PUT /k", "", "X-CDMI-Partial: false")
		s.Want(code, "PUT /one", "abc", "X-CDMI-Partial: upload-id=z;count=1")
	}
	s.Holds("/k", "abc")
	s.Expect(`echo abc | curl -s0 -u admin:"$CDMIFS_PASSWORD" -X PUT -H Content-Length: -H 'Transfer-Encoding: identity' -d @- -o /dev/null -w '%{http_code}' $URL/old; [ ! -e mnt/old ]`, "400")
}
