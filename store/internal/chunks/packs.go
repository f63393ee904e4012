package chunks

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"cdmifs/store/internal/blob"
	"cdmifs/store/internal/dirfd"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/pack"
	"cdmifs/store/internal/space"
)

// PackTarget is the length at which a pack is closed.
const PackTarget = 32 << 20

const (
	mostSyncs = 16
	// A commit is asked for at so many packs, so that the disk flushes its own
	// cache while more are written, and the last sync has little to wait for.
	mostUnsynced = 4
)

// ErrSync means that a pack could not be made durable. What it holds is then
// unknown, and trying again proves nothing.
var ErrSync = errors.New("a pack could not be synced")

// stream appends frames to one pack after another. Its lock precedes Store.mu.
type stream struct {
	mu   sync.Mutex
	pack *openPack
}

// openPack is a pack that is not sealed yet. Its fields change under both the
// stream's lock and Store.mu.
type openPack struct {
	id     blob.ID
	writer blob.Writer
	length int64
	tight  bool
	closed bool // takes no more frames
}

// The streams of a store.
const (
	mainStream = iota
	copyStream
	tightStream
	streamCount
)

func streamsOf(kind pack.Kind) []int {
	if kind == pack.Tree {
		return []int{mainStream, copyStream}
	}
	return []int{mainStream}
}

// place appends a frame to each of the streams.
func (s *Store) place(streams []int, encoded pack.Encoded) (Entry, error) {
	placed := Entry{FrameLength: uint32(encoded.Len()), copies: uint8(len(streams))}
	for i, stream := range streams {
		home, err := s.appendToAnyPack(&s.streams[stream], encoded)
		if err != nil {
			return Entry{}, fmt.Errorf("write to a pack: %w", err)
		}
		placed.homes[i] = home
	}
	return placed, nil
}

// appendToAnyPack leaves a pack, or a directory of packs, that the disk refuses for another one.
func (s *Store) appendToAnyPack(st *stream, encoded pack.Encoded) (Home, error) {
	const maxPacksTried = 4
	for tried := 1; ; {
		home, err := s.appendTo(st, encoded)
		switch {
		case space.IsFull(err) && s.MakeRoom(int64(encoded.Len())):
		case isDamage(err) && tried < maxPacksTried:
			s.Log.Warn("a pack cannot be written, so another one is started", "cause", dirfd.Explain(err))
			tried++
		default:
			return home, err
		}
	}
}

// closeLocked makes a stream start a new pack. The caller holds the stream's lock and Store.mu.
func (s *Store) closeLocked(st *stream) {
	if st.pack == nil {
		return
	}
	st.pack.closed = true
	s.unsynced[st.pack] = struct{}{}
	st.pack = nil
}

func (s *Store) appendTo(st *stream, encoded pack.Encoded) (Home, error) {
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.pack == nil {
		id := blob.ID(rand.Uint64())
		s.noteNewPack(id)
		writer, err := s.Blobs.Create(id)
		if err != nil {
			return Home{}, err
		}
		st.pack = &openPack{id: id, writer: writer, tight: st == &s.streams[tightStream]}
	}
	p := st.pack
	var header []byte
	if p.length == 0 {
		header = pack.Header(s.Volume, p.id)
	}
	if err := p.writer.Append(header, encoded.Head.B, encoded.Tail); err != nil {
		if isDamage(err) {
			s.mu.Lock()
			s.closeLocked(st)
			s.mu.Unlock()
		}
		return Home{}, err
	}
	home := Home{p.id, uint32(p.length) + uint32(len(header))}

	s.mu.Lock()
	defer s.mu.Unlock()
	if p.length == 0 {
		s.counts.Packs++
	}
	added := int64(len(header) + encoded.Len())
	s.counts.PackBytes += added
	s.unsynced[p] = struct{}{}
	if p.length += added; p.length >= PackTarget {
		p.writer.End()
		if p.closed, st.pack = true, nil; len(s.unsynced) >= mostUnsynced && !s.Shared {
			s.Overdue()
		}
	}
	return home, nil
}

// ClosePacks makes the next frames start new packs. The next commit seals the old ones.
func (s *Store) ClosePacks() { s.withPacksClosed(func() {}) }

// HasUnsealedPacks reports whether ClosePacks and a commit would seal any.
func (s *Store) HasUnsealedPacks() bool {
	s.mu.Lock()
	unsynced := len(s.unsynced) > 0
	s.mu.Unlock()
	for i := range s.streams {
		if s.streams[i].isOpen() {
			return true
		}
	}
	return unsynced
}

func (st *stream) isOpen() bool {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.pack != nil
}

func (s *Store) withPacksClosed(work func()) {
	for i := range s.streams {
		s.streams[i].mu.Lock()
		defer s.streams[i].mu.Unlock()
	}
	s.mu.Lock()
	for i := range s.streams {
		s.closeLocked(&s.streams[i])
	}
	s.mu.Unlock()
	work()
}

// Prepare makes every chunk put so far durable, and appends to batch the changes
// that record it. The caller commits them and calls Committed, or leaves them
// for the next Prepare. Calls do not overlap.
func (s *Store) Prepare(batch []kv.Change) ([]kv.Change, error) {
	if err := s.flush(); err != nil {
		return nil, err
	}
	// Side by side, syncs share the disk's flushes.
	var syncs errgroup.Group
	syncs.SetLimit(mostSyncs)
	var needed []func() error
	if s.Shared {
		s.withPacksClosed(func() { needed = s.freeze() })
	} else {
		needed = s.freeze()
	}
	for _, sync := range needed {
		syncs.Go(sync)
	}
	if err := syncs.Wait(); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrSync, err)
	} else if s.Shared {
		if err := s.Blobs.Settle(); err != nil {
			return nil, err
		}
	}
	return s.index.AppendFrozen(batch), nil
}

// freeze sets the index changes aside, and returns the syncs that they rely on.
func (s *Store) freeze() (syncs []func() error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range s.unsynced {
		if p.length > 0 {
			s.index.Set(packKey(p.id), packRecord{p.length, time.Now().Unix(), p.tight}.encode())
		}
		if p.closed {
			syncs = append(syncs, p.writer.Seal)
		} else {
			syncs = append(syncs, p.writer.Sync)
		}
	}
	clear(s.unsynced)
	if s.recorded != s.counts {
		s.recorded = s.counts
		s.index.Set(countsKey, s.counts.encode())
	}
	s.index.Freeze()
	return syncs
}

// Committed reports that the changes from Prepare are durable.
func (s *Store) Committed() {
	s.commits.Add(1)
	s.index.Committed()
}
