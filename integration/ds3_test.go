package integration

import (
	"crypto/md5"
	"encoding/xml"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"cdmifs/integration/rig"
)

// archive returns a volume with the bucket b, and its admin.
func archive(v *rig.Volume, args ...string) (*rig.Server, rig.Archiver) {
	s := rig.Serve(v, append(args, "--ds3-listen", "0")...)
	a := s.Archiver("admin")
	a.Want(200, "PUT /b", "")
	return s, a
}

func md5Header(data string) string {
	sum := md5.Sum([]byte(data))
	return "Content-MD5: " + b64(string(sum[:]))
}

func TestDS3Objects(t *testing.T) {
	s, a := archive(rig.New(t))
	a.Want(409, "PUT /b", "")
	a.Want(404, "HEAD /none", "")
	a.Want(200, "PUT /b/d/a%20b%2B%C3%A9%3F%09", example, md5Header(example), "x-amz-meta-colour: red", "x-amz-meta-MixedCase: <&>")
	s.Expect(`cat mnt/b/d/a*; getfattr --only-values -n user.colour mnt/b/d/a*`, example+"red")
	s.Holds("/b/d/a%20b%2B%C3%A9%3F%09", example)
	head := a.Want(200, "HEAD /b/d/a%20b%2B%C3%A9%3F%09", "").Header
	same(t, head.Get("x-amz-meta-mixedcase")+head.Get("Content-Length")+"Content-MD5: "+head.Get("ds3-blob-checksum-offset-0"), "<&>37"+md5Header(example))

	s.Run(`printf 0123456789 >mnt/b/f; setfattr -n user.lines -v $'a\nSet-Cookie: b' mnt/b/f; ln -s /etc mnt/b/link; mkdir mnt/other; echo secret >mnt/other/s`)
	got := a.Want(206, "GET /b/f", "", "Range: bytes=0-1,8-99,-1")
	same(t, got.Body+got.Header.Get("x-amz-missing-meta")+got.Header.Get("Set-Cookie"), "018991")
	same(t, a.Want(206, "GET /b/f?offset=0", "", "Range: bytes=2-3").Header.Get("Content-Range"), "bytes 2-3/10")
	a.Want(416, "GET /b/f", "", "Range: bytes=10-")
	for _, header := range []string{md5Header("other"), "Content-CRC32: AAAAAA==", "Content-SHA256: x", "x-amz-meta-cdmi_job_state: Start"} {
		a.Want(400, "PUT /b/f", "123456789", header)
	}
	s.Expect("cat mnt/b/f", "0123456789")
	a.Want(200, "PUT /b/f", "123456789", "Content-CRC32: y/Q5Jg==")
	a.Want(200, "PUT /b/f", "123456789", "Content-CRC32C: 4waSgw==")
	for _, key := range []string{"../other/s", "org.cdmifs.base64.Li4/other/s", "%2E%2E/other/s", "a//b", "/a", "./a", "a%00", strings.Repeat("n", 256), "f/x", "d", "link", "link/passwd", "new/cdmi_snapshots/x"} {
		a.Want(400, "PUT /b/"+key, "x")
	}
	for _, key := range []string{"link", "link/passwd", "d", "d/", "f/"} {
		a.Want(404, "GET /b/"+key, "")
	}
	for _, request := range []string{"POST /b/f?uploads", "GET /_rest_/tape", "POST /_rest_/storage_domain?name=x", "PUT /_rest_/bucket/b?operation=get_physical_placement"} {
		if body := a.Want(501, request, "").Body; !strings.Contains(body, "<HttpErrorCode>501<") {
			t.Errorf("%s gives %s", request, body)
		}
	}

	a.Want(409, "DELETE /b", "")
	same(t, a.Want(200, "POST /b?delete", "<Delete><Object><Key>f</Key></Object><Object><Key>none</Key></Object></Delete>").Body[:81],
		"<DeleteResult><Deleted><Key>f</Key></Deleted><Error><Code>ObjectNotFound</Code><K")
	a.Want(204, "DELETE /b/d/a%20b%2B%C3%A9%3F%09", "")
	a.Want(200, "PUT /b/d", "its directory went with the last key")
	s.Run("rm mnt/b/link mnt/b/d; mkdir -p mnt/b/x/y")
	a.Want(204, "DELETE /b", "")
	a.Want(204, "DELETE /_rest_/bucket/other?force", "")
	s.Expect("ls mnt", "")
}

func TestDS3Access(t *testing.T) {
	rig.NeedRoot(t)
	s, admin := archive(rig.New(t))
	s.AddUser("ann", 2001)
	ann := s.Archiver("ann")
	s.Run("cd mnt/b; mkdir -m 700 closed; mkdir -m 777 open; echo a | tee closed/a public >private; chmod 600 private")
	forged := ann
	forged.Secret = admin.Secret
	forged.Want(403, "GET /", "")
	ann.Want(403, "GET /", "", "Date: "+time.Now().Add(-16*time.Minute).Format(time.RFC1123Z))
	if reply := rig.Send("GET", s.DS3+"/b/public", nil, func(*http.Request) {}); reply.Code != 403 {
		t.Errorf("an anonymous request gets %d", reply.Code)
	}
	for _, request := range []string{"PUT /c", "PUT /b/new", "PUT /b/public", "GET /b/private", "HEAD /b/private", "GET /b/closed/a", "DELETE /b/public", "DELETE /_rest_/bucket/b?force"} {
		ann.Want(403, request, "")
	}
	ann.Want(403, "PUT /_rest_/bucket/b?operation=start_bulk_get", `<Objects><Object Name="private"/></Objects>`)
	ann.Want(403, "PUT /_rest_/bucket/b?operation=start_bulk_put", `<Objects><Object Name="new" Size="1"/></Objects>`)
	ann.Want(200, "PUT /b/open/own", "a")
	s.Expect("stat -c %u mnt/b/open/own", "2001")
	same(t, fmt.Sprint(listKeys(ann, "", "", 10)), "[open/own private public]")

	job := rig.XML[rig.Job](admin, "PUT /_rest_/bucket/b?operation=start_bulk_put", `<Objects><Object Name="open/x" Size="1"/></Objects>`)
	for _, request := range []string{"GET /_rest_/job/", "DELETE /_rest_/job/", "GET /_rest_/job_chunk?job=", "PUT /b/open/x?job="} {
		ann.Want(404, request+job.ID, "")
	}
	same(t, ann.Want(200, "GET /_rest_/job", "").Body, "<Jobs></Jobs>")
	s.Run("cdmifs user remove mnt ann")
	ann.Want(403, "GET /b/public", "")
}

// listKeys returns the keys and common prefixes of all pages, each page in order.
func listKeys(a rig.Archiver, prefix, delimiter string, page int) (all []string) {
	for marker := ""; ; {
		got := rig.XML[struct {
			Keys        []string `xml:"Contents>Key"`
			Prefixes    []string `xml:"CommonPrefixes>Prefix"`
			NextMarker  string
			IsTruncated bool
		}](a, fmt.Sprintf("GET /b?max_keys=%d&prefix=%s&delimiter=%s&marker=%s", page, url.QueryEscape(prefix), url.QueryEscape(delimiter), url.QueryEscape(marker)), "")
		if len(got.Prefixes) > 0 {
			got.Keys = slices.Sorted(slices.Values(append(got.Keys, got.Prefixes...)))
		}
		if all, marker = append(all, got.Keys...), got.NextMarker; !got.IsTruncated {
			return all
		}
	}
}

func TestDS3ListsAsASortedMapWould(t *testing.T) {
	s, a := archive(rig.New(t))
	random, keys := rig.Random(t), map[string]bool{}
	word := func(most int) (text string) {
		for range random.IntN(most + 1) {
			text += string("aa//-.0é"[random.IntN(7)])
		}
		return text
	}
	for range 300 {
		key := "a" + word(6)
		if reply := a.Do("PUT /b/"+key, ""); reply.Code == http.StatusOK {
			keys[key] = true
		} else if reply.Code != http.StatusBadRequest {
			t.Fatalf("%s: %+v", key, reply)
		}
	}
	for range 150 {
		prefix, delimiter, want := ("a" + word(3))[random.IntN(8)/7:], []string{"", "/", "/", "-", "a/"}[random.IntN(5)], map[string]bool{}
		for key := range keys {
			if rest, found := strings.CutPrefix(key, prefix); found {
				if at := strings.Index(rest, delimiter); at >= 0 && delimiter != "" {
					key = prefix + rest[:at] + delimiter
				}
				want[key] = true
			}
		}
		if got := listKeys(a, prefix, delimiter, 1+random.IntN(12)); !slices.Equal(got, slices.Sorted(maps.Keys(want))) {
			t.Fatalf("prefix %q, delimiter %q:\ngot  %q\nwant %q", prefix, delimiter, got, slices.Sorted(maps.Keys(want)))
		}
	}
	s.Run(`mkdir mnt/b/z; echo -n odd >mnt/b/z/$'\xff\x01'`)
	same(t, a.Want(200, "GET /b/"+listKeys(a, "z/", "", 1)[0], "").Body, "odd")
	must(t, xml.Unmarshal([]byte(a.Want(200, "GET /_rest_/object?bucket_id=b", "").Body), new(struct{})))
}

func TestDS3ChangesOnlyWhatItIsAskedTo(t *testing.T) {
	s, a := archive(rig.New(t))
	s.Run("mkdir mnt/monday; echo old >mnt/monday/f; chmod 600 mnt/monday/f; ln mnt/monday/f mnt/b/f; mkdir mnt/b/cdmi_snapshots/s; cat mnt/b/f")
	a.Want(200, "PUT /b/f", "new")
	s.Expect("cat mnt/monday/f mnt/b/f; stat -c ' %h %a' mnt/b/f", "old\nnew 1 600")
	a.Want(403, "DELETE /_rest_/folder/cdmi_snapshots?bucket_id=b&recursive", "")
	a.Want(400, "PUT /b/org.cdmifs.base64.YWJj", "")

	s.AddUser("ann", 4001)
	ann := s.Archiver("ann")
	a.Want(200, "PUT /b/open/", "")
	s.Run("chmod 1777 mnt/b; chmod 777 mnt/b/open; touch mnt/b/open/f; mkdir -m 1777 mnt/b/sticky")
	ann.Want(403, "DELETE /b/open/", "")
	a.Want(200, "HEAD /b/open/", "")
	ann.Want(403, "PUT /b/sticky/", "", "x-amz-meta-k: v")
	a.Want(404, "HEAD /b/sticky/", "")
}
