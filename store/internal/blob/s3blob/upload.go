package s3blob

import (
	"errors"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cdmifs/store/internal/blob"
	"cdmifs/store/internal/blob/dirblob"
	"cdmifs/store/internal/outage"
)

const mostUploads = 4

// spooled is a blob that the bucket lacks.
type spooled struct {
	id   blob.ID
	size int64
	// number orders those that have ended, and is zero before.
	number uint64
	// fresh means that this process wrote it.
	fresh, sending bool
}

// queue is the state of the uploads.
type queue struct {
	backlog atomic.Int64

	mu      sync.Mutex
	spooled map[blob.ID]*spooled
	waiting []*spooled
	ended   uint64
	workers int
	closed  bool
	// changed is closed, and replaced, after each attempt.
	changed chan struct{}
	// failure is why uploads have failed since stuck, with none getting through.
	failure error
	stuck   time.Time
}

func (q *queue) init() { q.spooled, q.changed = map[blob.ID]*spooled{}, make(chan struct{}) }

func (q *queue) inSpool(id blob.ID) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.spooled[id] != nil
}

// Backlog is the bytes that wait for their upload.
func (q *queue) Backlog() int64 { return q.backlog.Load() }

// Failure says why uploads fail, if they do.
func (q *queue) Failure() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.failure
}

type writer struct {
	*dirblob.Writer
	store *Store
	blob  *spooled
}

// Create implements blob.Store. It does not ask the bucket whether the ID is taken, since that is random.
func (s *Store) Create(id blob.ID) (blob.Writer, error) {
	local, err := s.spool.Begin(id)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.spooled[id] = &spooled{id: id, fresh: true}
	return &writer{local, s, s.spooled[id]}, nil
}

func (w *writer) Append(parts ...[]byte) error {
	err := w.Writer.Append(parts...)
	for i := 0; i < len(parts) && err == nil; i++ {
		w.blob.size += int64(len(parts[i]))
	}
	return err
}

func (w *writer) End() { w.store.enqueue(w.blob) }

func (w *writer) Sync() error {
	if w.store.Spooling == Disposable || !w.store.inSpool(w.blob.id) {
		return nil
	}
	return w.Writer.Sync()
}

func (w *writer) Seal() error {
	w.End()
	return errors.Join(w.Sync(), w.Close())
}

func (s *Store) enqueue(b *spooled) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if b.number != 0 || s.spooled[b.id] != b {
		return
	}
	s.ended++
	b.number, s.waiting = s.ended, append(s.waiting, b)
	if s.backlog.Add(b.size); s.workers < mostUploads {
		s.workers++
		s.running.Go(s.work)
	}
}

// work never gives up, so that uploads resume by themselves.
func (s *Store) work() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for faults := 0; len(s.waiting) > 0 && !s.closed; {
		b := s.waiting[0]
		s.waiting, b.sending = s.waiting[1:], true
		s.mu.Unlock()
		err := s.send(b)
		s.Bucket.Watch.Note(err)
		_, failure := s.Bucket.Watch.Failure()
		s.mu.Lock()
		if b.sending = false; err == nil {
			faults, s.failure = 0, nil
			s.dropLocked(b)
		} else if faults, s.waiting = faults+1, append(s.waiting, b); s.failure == nil {
			s.stuck = time.Now()
		}
		if err != nil && failure != nil {
			s.failure = failure
		}
		close(s.changed)
		if s.changed = make(chan struct{}); err != nil && !s.closed {
			s.mu.Unlock()
			time.Sleep(outage.Pause(faults))
			s.mu.Lock()
		}
	}
	s.workers--
}

func (s *Store) send(b *spooled) error {
	uploaded, err := int64(0), error(nil)
	if !b.fresh { // a power cut may have brought back a shorter copy of what was uploaded
		if uploaded, err = s.Bucket.TrySize(nameOf(b.id)); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	}
	if err == nil && uploaded < b.size {
		err = s.Bucket.TryPut(nameOf(b.id), spoolFile{s, b.id}, b.size)
	}
	if err != nil {
		return err
	}
	return s.spool.Remove(b.id)
}

type spoolFile struct {
	store *Store
	id    blob.ID
}

func (f spoolFile) ReadAt(p []byte, off int64) (int, error) {
	if err := f.store.spool.ReadAt(f.id, p, off); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (q *queue) dropLocked(b *spooled) {
	if delete(q.spooled, b.id); b.number != 0 {
		q.backlog.Add(-b.size)
	}
}

// withdraw ends the uploads of a blob, so that none can follow its removal.
func (s *Store) withdraw(id blob.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for b := s.spooled[id]; b != nil; b = s.spooled[id] {
		if changed := s.changed; b.sending {
			s.mu.Unlock()
			<-changed
			s.mu.Lock()
			continue
		}
		if s.waiting = slices.DeleteFunc(s.waiting, func(other *spooled) bool { return other == b }); len(s.waiting) == 0 {
			s.failure = nil
		}
		s.dropLocked(b)
	}
}

// await waits for a condition, which is looked at under the lock, unless uploads have failed for too long.
func (s *Store) await(holds func() bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for tried := false; !holds(); tried = true {
		if tried && s.failure != nil && time.Since(s.stuck) > s.Bucket.Watch.Patience { // the bucket may just have come back
			return s.failure
		}
		changed := s.changed
		s.mu.Unlock()
		select {
		case <-changed:
		case <-time.After(3 * time.Second):
		}
		s.mu.Lock()
	}
	return nil
}

// Settle implements blob.Store.
func (s *Store) Settle() error {
	s.mu.Lock()
	last := s.ended
	s.mu.Unlock()
	return s.await(func() bool {
		for _, b := range s.spooled {
			if b.number != 0 && b.number <= last {
				return false
			}
		}
		return true
	})
}

// AwaitRoom holds a writer back while the spool is full.
func (s *Store) AwaitRoom() error {
	if s.Backlog() < s.SpoolBytes {
		return nil
	}
	return s.await(func() bool { return s.Backlog() < s.SpoolBytes })
}
