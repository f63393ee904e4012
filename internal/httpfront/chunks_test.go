package httpfront

import (
	"bytes"
	"io"
	"net/http/httputil"
	"strings"
	"testing"
)

// A body that is read to its end as an ordinary one is what net/http would make of it, and has no fingerprint.
func FuzzChunks(f *testing.F) {
	for _, seed := range []string{"4\r\nThis\r\n0\r\n\r\n", "0;fingerprint=a\r\n\r\n0\r\n\r\n", "4;fingerprint=\"a\"\r\nThis\r\n0\r\nA: b\r\n\r\n", "4\r\nThis\r\n", "0\r\n0\r\n\r\n"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		got, err := io.ReadAll(NewChunks(bytes.NewReader(body)))
		want, theirErr := io.ReadAll(httputil.NewChunkedReader(bytes.NewReader(body)))
		if err == nil && theirErr == nil && !bytes.Equal(got, want) {
			t.Errorf("%q gave %q, want %q", body, got, want)
		}
		for chunks := NewChunks(bytes.NewReader(body)); err == nil; {
			_, fingerprint, end := chunks.Next()
			if _, _ = io.Copy(io.Discard, chunks.Data()); fingerprint != "" || !strings.Contains(string(body), "0") {
				t.Fatalf("%q passed for ordinary", body)
			} else if end != nil {
				break
			}
		}
	})
}
