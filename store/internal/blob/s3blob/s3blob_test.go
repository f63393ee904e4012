//go:build scale

package s3blob

import (
	"crypto/rand"
	"fmt"
	"log/slog"
	"os"
	"testing"
	"time"

	"cdmifs/store/internal/blob/blobtest"
	"cdmifs/store/internal/outage"
	"cdmifs/store/internal/s3"
)

func TestScaleConformance(t *testing.T) {
	if os.Getenv("CDMIFS_TEST_SERVERS") == "" {
		t.Fatal("this test needs its server; run `make test-scale`")
	}
	for _, blocks := range []int64{0, 2, 64} {
		t.Run(fmt.Sprint(blocks, " blocks of cache"), func(t *testing.T) {
			watch := &outage.Watch{What: "the bucket", Patience: time.Minute, Log: slog.New(slog.DiscardHandler)}
			bucket, err := s3.Open(s3.Address{Bucket: "conformance", Prefix: rand.Text() + "/"}, s3.Endpoint(""), true, watch)
			if err != nil {
				t.Fatal(err)
			}
			store, err := Open(Config{Bucket: bucket, SpoolDir: t.TempDir(), SpoolBytes: 1 << 30, CacheBytes: blocks * blockSize})
			if err != nil {
				t.Fatal(err)
			}
			if blobtest.Run(t, store); store.cache.slots > blocks {
				t.Errorf("the cache has grown to %d blocks", store.cache.slots)
			}
		})
	}
}
