package s3

import (
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"cdmifs/integration/faults"
	"cdmifs/store/internal/outage"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newBucket returns a bucket that holds "anchor" and "dir/a", and waits out faults for so long.
func newBucket(t *testing.T, patience time.Duration) (*Bucket, *faults.S3) {
	t.Setenv("AWS_ACCESS_KEY_ID", "test")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "test")
	return openBucket(t, patience)
}

func openBucket(t *testing.T, patience time.Duration) (*Bucket, *faults.S3) {
	server := faults.NewS3()
	t.Cleanup(server.Close)
	server.Set("v/anchor", []byte("anchor"))
	server.Set("v/dir/a", []byte("content"))
	watch := &outage.Watch{What: "the bucket", Patience: patience, Log: slog.New(slog.DiscardHandler)}
	b, err := Open(Address{"box", "v/"}, server.URL, false, watch)
	must(t, err)
	t.Cleanup(b.Close)
	b.SetAnchor("anchor", "anchor")
	return b, server
}

func listAll(b *Bucket) (names []string, err error) {
	err = b.List("dir/", func(name string, _ int64) { names = append(names, name) })
	return names, err
}

func requireOutage(t *testing.T, call string, err error) {
	t.Helper()
	if !errors.Is(err, outage.ErrUnreachable) || errors.Is(err, outage.ErrRefused) || errors.Is(err, fs.ErrNotExist) {
		t.Errorf("%s gives %v", call, err)
	}
}

func TestNoOutageIsAnAnswer(t *testing.T) {
	for name, fault := range faults.Outages() {
		t.Run(name, func(t *testing.T) {
			b, server := newBucket(t, 0)
			server.Inject(fault)
			_, err := b.Get("dir/a", 100)
			requireOutage(t, "Get", err)
			_, err = b.TrySize("dir/a")
			requireOutage(t, "TrySize", err)
			_, err = listAll(b)
			requireOutage(t, "List", err)
			requireOutage(t, "Put", b.Put("dir/b", []byte("new")))
			requireOutage(t, "Remove", b.Remove("dir/a"))
		})
	}
}

func TestABadListingIsAnOutage(t *testing.T) {
	for name, body := range map[string]string{
		"cut short":  "<ListBucketResult><Contents><Key>v/dir/a</Key></Contents>",
		"other root": "<ListAllMyBucketsResult/>",
		"empty":      "<ListBucketResult/>",
		"other keys": "<ListBucketResult><Contents><Key>w/a</Key></Contents></ListBucketResult>",
		"no token":   "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>",
		"never moves": "<ListBucketResult><IsTruncated>true</IsTruncated>" +
			"<NextContinuationToken>x</NextContinuationToken></ListBucketResult>",
	} {
		t.Run(name, func(t *testing.T) {
			b, server := newBucket(t, 0)
			server.Inject(func(w http.ResponseWriter, r *http.Request) bool {
				return r.URL.Query().Has("list-type") && faults.Page(http.StatusOK, "application/xml", body)(w, r)
			})
			_, err := listAll(b)
			requireOutage(t, "List", err)
		})
	}
}

func TestAShortBodyIsAnOutage(t *testing.T) {
	b, server := newBucket(t, 0)
	server.Inject(func(w http.ResponseWriter, r *http.Request) bool {
		w.Header().Set("Content-Range", "bytes 0-6/7")
		return faults.Page(http.StatusPartialContent, "application/octet-stream", "con")(w, r)
	})
	_, err := b.Get("dir/a", 100)
	requireOutage(t, "Get", err)
}

func TestListingsGoOnPastShortPages(t *testing.T) {
	b, server := newBucket(t, 0)
	server.Set("v/dir/b", []byte("more"))
	server.Sparse.Store(true)
	if names, err := listAll(b); err != nil || !slices.Equal(names, []string{"a", "b"}) {
		t.Errorf("List gives %q, %v", names, err)
	}
	if names, err := b.Holds(); err != nil || !slices.Equal(names, []string{"anchor", "dir/a", "dir/b"}) {
		t.Errorf("Holds gives %q, %v", names, err)
	}
}

// These servers are odd, but in order.
func TestAnswersOfUnusualServersCount(t *testing.T) {
	for name, alter := range map[string]func(*httptest.ResponseRecorder){
		"usual": func(*httptest.ResponseRecorder) {},
		"a page for every 404": func(reply *httptest.ResponseRecorder) {
			if reply.Code == http.StatusNotFound {
				reply.Body.Reset()
			}
		},
		"opaque ETags": func(reply *httptest.ResponseRecorder) { reply.Header().Set("Etag", `"opaque"`) },
		"200 for a whole object": func(reply *httptest.ResponseRecorder) {
			if reply.Header().Get("Content-Range") == "bytes 0-2/3" {
				reply.Header().Del("Content-Range")
				reply.Code = http.StatusOK
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			b, server := newBucket(t, 0)
			server.Inject(func(w http.ResponseWriter, r *http.Request) bool {
				reply := httptest.NewRecorder()
				server.Serve(reply, r)
				alter(reply)
				maps.Copy(w.Header(), reply.Header())
				w.WriteHeader(reply.Code)
				_, err := reply.Body.WriteTo(w)
				return err == nil
			})
			must(t, b.Put("dir/a", []byte("new")))
			if content, err := b.Get("dir/a", 100); err != nil || string(content) != "new" {
				t.Errorf("Get gives %q, %v", content, err)
			}
			must(t, b.Remove("dir/a"))
			if _, err := b.Get("dir/a", 100); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("Get of what is absent gives %v", err)
			}
			if names, err := listAll(b); err != nil || len(names) > 0 {
				t.Errorf("List gives %q, %v", names, err)
			}
		})
	}
}

func TestAPermanentRefusalIsOnlyConfirmed(t *testing.T) {
	for name, refusal := range map[string]faults.Fault{
		"InvalidRequest": faults.Deny(http.StatusBadRequest, "InvalidRequest"),
		"AccessDenied":   faults.Deny(http.StatusForbidden, "AccessDenied"),
		"413":            faults.Page(http.StatusRequestEntityTooLarge, "text/html", "<html/>"),
	} {
		t.Run(name, func(t *testing.T) {
			b, server := newBucket(t, 20*time.Second)
			var attempts atomic.Int64
			server.Inject(refusal.On(http.MethodPut, "").Counted(&attempts))
			err := b.Put("dir/b", []byte("new"))
			if !errors.Is(err, outage.ErrRefused) || !errors.Is(err, outage.ErrUnreachable) {
				t.Fatalf("Put gives %v", err)
			}
			server.Close() // which waits for the count
			if !strings.Contains(err.Error(), name) || attempts.Load() != 2 {
				t.Errorf("after %d attempts Put gives %v", attempts.Load(), err)
			}
		})
	}
}

func TestTheEndOfAnOutageIsNoticedWithNoCall(t *testing.T) {
	b, server := newBucket(t, 0)
	server.Inject(faults.Deny(http.StatusServiceUnavailable, "SlowDown"))
	requireOutage(t, "Remove", b.Remove("dir/a"))
	server.Inject(nil)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		_, err := b.Watch.Failure()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("the watch still says %v", err)
		}
	}
}

func TestTheCredentialsFileIsFollowed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "keys")
	write := func(key string) {
		must(t, os.WriteFile(path, []byte("[default]\naws_access_key_id="+key+"\naws_secret_access_key=x\n"), 0o600))
	}
	write("old")
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_PROFILE", "")
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", path)
	b, server := openBucket(t, 0)
	server.Inject(func(w http.ResponseWriter, r *http.Request) bool {
		known := strings.Contains(r.Header.Get("Authorization"), "Credential=new/")
		return !known && faults.Deny(http.StatusForbidden, "InvalidAccessKeyId")(w, r)
	})
	_, err := b.Get("dir/a", 100)
	requireOutage(t, "Get with the old key", err)
	write("new")
	_, err = b.Get("dir/a", 100)
	must(t, err)
	must(t, os.Remove(path)) // as an editor does for a moment
	_, err = b.Get("dir/a", 100)
	must(t, err)
}

func TestAnotherBucketOfTheSameNameIsAnOutage(t *testing.T) {
	for name, anchor := range map[string]string{"empty": "", "another volume's": "other"} {
		t.Run(name, func(t *testing.T) {
			b, server := newBucket(t, 50*time.Millisecond)
			wrong := faults.NewS3()
			t.Cleanup(wrong.Close)
			if anchor != "" {
				wrong.Set("v/anchor", []byte(anchor))
			}
			var misled atomic.Bool
			server.Inject(func(w http.ResponseWriter, r *http.Request) bool {
				if r.Method != http.MethodPut && !misled.Load() { // The gateway goes wrong just as an upload comes.
					return false
				}
				misled.Store(true)
				wrong.Serve(w, r)
				return true
			})
			requireOutage(t, "Put", b.Put("dir/b", []byte("precious")))
			requireOutage(t, "Put", b.Put("dir/c", []byte("precious")))
			_, err := b.Get("dir/a", 100)
			requireOutage(t, "Get", err)
			if wrong.Get("v/dir/c") != nil {
				t.Error("an object went to a bucket that was known to be wrong")
			}
		})
	}
}
