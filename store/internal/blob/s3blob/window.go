package s3blob

import (
	"io"
	"io/fs"
	"sync"
	"time"

	"cdmifs/store/internal/blob"
	"cdmifs/store/internal/s3"
)

// readRange fills as much of p as the blob has, which must be at least so much.
func readRange(bucket *s3.Bucket, id blob.ID, p []byte, off int64, least int) (n int, err error) {
	err = bucket.Stream(nameOf(id), off, int64(len(p)), func(body io.Reader, size int64) (err error) {
		if size-off < int64(least) {
			return fs.ErrNotExist
		}
		n, err = io.ReadFull(body, p[:min(int64(len(p)), size-off)])
		return err
	})
	return n, err
}

// window joins the reads of a check, which goes through a blob in order. No byte is served from it twice.
type window struct {
	mu      sync.Mutex
	id      blob.ID
	off     int64
	ahead   []byte
	fetched time.Time
}

func (w *window) forget() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.id, w.ahead = 0, nil
}

func (w *window) read(bucket *s3.Bucket, id blob.ID, p []byte, off int64) error {
	const size, freshFor = 8 << 20, 10 * time.Second
	w.mu.Lock()
	defer w.mu.Unlock()
	follows := id == w.id && off >= w.off && off-w.off < size && time.Since(w.fetched) < freshFor
	if !follows || off+int64(len(p)) > w.off+int64(len(w.ahead)) {
		buf := make([]byte, len(p))
		if follows {
			buf = make([]byte, max(size, len(p)))
		}
		n, err := readRange(bucket, id, buf, off, len(p))
		if err != nil {
			return err
		}
		w.id, w.off, w.ahead, w.fetched = id, off, buf[:n], time.Now()
	}
	w.ahead = w.ahead[off-w.off:]
	w.ahead, w.off = w.ahead[copy(p, w.ahead):], off+int64(len(p))
	return nil
}
