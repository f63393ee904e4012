package ds3

import (
	"bufio"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"cdmifs/internal/bulk"
)

func TestSignatures(t *testing.T) {
	const date = "Host: h\r\nDate: Tue, 03 Mar 2026 10:00:00 -0000\r\n"
	const signedDate = "Tue, 03 Mar 2026 10:00:00 -0000\n"
	const mixed = "PUT /b/k HTTP/1.1\r\n" + date + "Content-Length: 1\r\nx-amz-meta-a: 1\r\nx-amz-meta-a-B: 2\r\n\r\n"
	for _, c := range []struct{ head, signature string }{
		{"PUT /b1/a%20b%2B%C3%A9.txt?job=j&offset=0 HTTP/1.1\r\n" + date +
			"Content-MD5: XUFAKrxLKna5cZ2REBfFkg==\r\nContent-Type: application/octet-stream\r\nContent-Length: 5\r\nx-amz-meta-k: v\r\n\r\n", "0ZW+RXOD0//ihgJiJqKKdjLt8xM="},
		{"GET /b1?marker=&max_keys=2&versions=False HTTP/1.1\r\n" + date + "\r\n", "XtH1rdwzibFVglCqT7oB6Z7igDg="},
		{"POST /b?delete= HTTP/1.1\r\n" + date + "\r\n", sign("example-secret", "POST\n\n\n"+signedDate+"/b?delete")},
		{mixed, sign("example-secret", "PUT\n\n\n"+signedDate+"x-amz-meta-a:1\nx-amz-meta-a-b:2\n/b/k")},
		{mixed, sign("example-secret", "PUT\n\n\n"+signedDate+"x-amz-meta-a-B:2\nx-amz-meta-a:1\n/b/k")},
	} {
		for head, sound := range map[string]bool{c.head: true, strings.Replace(c.head, " /b", " /c", 1): false, strings.Replace(c.head, "2026", "2027", 1): false} {
			r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(head)))
			if err != nil {
				t.Fatal(err)
			}
			if slices.ContainsFunc(signedTexts(r, []byte(head)), func(text string) bool { return sign("example-secret", text) == c.signature }) != sound {
				t.Errorf("%s is taken wrongly for %q", c.signature, head)
			}
		}
	}
}

func TestListsInAnyEncoding(t *testing.T) {
	const list = "\r\n<Objects>\r\n <Object Name=\"é&amp;\" Size=\" 5 \"></Object>\r\n</Objects>\r\n"
	wide, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(`<?xml version="1.0" encoding="UTF-16"?>` + list)
	for _, body := range []string{list, "\ufeff" + list, wide, `<?xml version="1.0" encoding="ISO-8859-1"?>` + strings.Replace(list, "é", "\xe9", 1)} {
		var got bulk.Wanted
		if err := readObjects(strings.NewReader(body), func(l *listed) (err error) {
			got, err = l.wanted(bulk.Put)
			return err
		}); err != nil || got != (bulk.Wanted{Key: "é&", Size: 5}) {
			t.Errorf("%q gives %+v, %v", body, got, err)
		}
	}
}

func FuzzRequest(f *testing.F) {
	f.Add("PUT /b?delete&a=%41 HTTP/1.1\r\nHost: h\r\nRange: bytes=0-1,-2\r\nx-amz-meta-A: b\r\n\r\n", `<Objects><Object Name="a/b" Size="5" Offset="1"/><Object><Key>c</Key></Object></Objects>`)
	f.Fuzz(func(t *testing.T, head, body string) {
		if r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(head))); err == nil {
			signedTexts(r, []byte(head))
			ranges, _ := parseRanges(r.Header.Get("Range"), 100)
			for _, span := range ranges {
				if span.Off < 0 || span.End > 100 || span.Length() <= 0 {
					t.Errorf("%q gives the range %v", head, span)
				}
			}
		}
		_ = readObjects(strings.NewReader(body), func(l *listed) error { // most bodies are refused
			if w, err := l.wanted(bulk.Get); err == nil && (!filepath.IsLocal(string(w.Key)) || w.Offset < 0 || filepath.Clean(string(w.Key)) != strings.TrimSuffix(string(w.Key), "/")) {
				t.Errorf("%+v passed as %+v", l, w)
			}
			return nil
		})
	})
}
