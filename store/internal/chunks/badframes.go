package chunks

import (
	"encoding/binary"
	"slices"

	"cdmifs/store/internal/blob"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/wire"
)

// A frame that does not decode takes all its chunks with it, and may no longer
// say which they are. So the frame is recorded, and nothing is deduplicated against it.

const (
	badFramePrefix kv.Key = "b"
	// Beyond this many, chunks are only marked one by one as they are read.
	mostBadFrames = 1 << 17
)

func badFrameKey(home Home) kv.Key {
	return kv.Key(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64([]byte(badFramePrefix), uint64(home.Pack)), home.At))
}

func (s *Store) loadBadFrames() error {
	s.badFrames = map[Home]struct{}{}
	return kv.Each(s.Meta, badFramePrefix, func(key, _ []byte) error {
		if len(key) != len(badFramePrefix)+12 {
			return wire.ErrCorrupt
		}
		s.badFrames[Home{blob.ID(binary.BigEndian.Uint64(key[1:])), binary.BigEndian.Uint32(key[9:])}] = struct{}{}
		return nil
	})
}

func (s *Store) setBadFrame(home Home, bad bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch _, known := s.badFrames[home]; {
	case s.ReadOnly || known == bad:
		return
	case known:
		delete(s.badFrames, home)
		s.index.Delete(badFrameKey(home))
	case len(s.badFrames) < mostBadFrames:
		s.badFrames[home] = struct{}{}
		s.index.Set(badFrameKey(home), []byte{})
	}
	s.Changed()
}

func (s *Store) inBadFrame(entry *Entry) (bad bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, home := range entry.Homes() {
		_, known := s.badFrames[home]
		bad = bad || known
	}
	return bad
}

func (s *Store) forgetBadFramesLocked(removed []blob.ID) {
	for home := range s.badFrames {
		if slices.Contains(removed, home.Pack) {
			delete(s.badFrames, home)
			s.index.Delete(badFrameKey(home))
		}
	}
}
