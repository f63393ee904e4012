package content

import (
	"errors"
	"math"

	"cdmifs/store/internal/buffers"
	"cdmifs/store/internal/cut"
	"cdmifs/store/internal/filemap"
	"cdmifs/store/internal/wire"
)

type pieceKind uint8

const (
	pieceBytes pieceKind = iota
	pieceZeros
	// pieceWall is stored data that must stay as it is: a client cut it, or it
	// cannot be read. The data on either side is cut as if the file ended there.
	pieceWall
)

// piece is a stretch of a file's new content that lies in one place.
type piece struct {
	kind pieceKind
	end  int64
	data []byte
}

// source reads a file's new content: its changes above its old map. The bytes
// that it returns last until release.
type source struct {
	*Engine
	old   filemap.Map
	dirty *Dirty
	limit int64 // nothing at or past it is read

	loaded     filemap.Extent // the stored extent that was read last
	loadedData []byte
	borrowed   []*buffers.Buffer
	borrowedBy int
}

func (s *source) borrow(size int) []byte {
	buf := buffers.Get(size)
	s.borrowed, s.borrowedBy = append(s.borrowed, buf), s.borrowedBy+size
	return buf.B
}

func (s *source) release() {
	for _, buf := range s.borrowed {
		buf.Release()
	}
	s.borrowed, s.borrowedBy, s.loaded, s.loadedData = s.borrowed[:0], 0, filemap.Extent{}, nil
}

// at returns the piece that starts at pos, which is below the limit.
func (s *source) at(pos int64) (piece, error) {
	end := s.limit
	if i := s.dirty.after(pos); i < len(s.dirty.spans) {
		next := s.dirty.spans[i]
		if next.off <= pos {
			return piece{pieceBytes, next.end(), next.buf.B[pos-next.off:]}, nil
		}
		end = min(end, next.off)
	}
	x, found, err := s.pages.Next(s.old, pos)
	switch {
	case err != nil:
		return piece{}, err
	case !found:
		return piece{kind: pieceZeros, end: end}, nil
	case x.Off > pos:
		return piece{kind: pieceZeros, end: min(end, x.Off)}, nil
	}
	end = min(end, x.End())
	if x.Foreign {
		return piece{kind: pieceWall, end: end}, nil
	}
	if x != s.loaded {
		data := s.borrow(int(x.Length))[:x.Length]
		if err := s.chunks.ReadAt(x.ID, data, int(x.Skip)); errors.Is(err, wire.ErrCorrupt) {
			return piece{kind: pieceWall, end: end}, nil
		} else if err != nil {
			return piece{}, err
		}
		s.loaded, s.loadedData = x, data
	}
	return piece{pieceBytes, end, s.loadedData[pos-x.Off : end-x.Off]}, nil
}

// skipZeros returns where the run of zeros at pos ends.
func (s *source) skipZeros(pos int64) (int64, error) {
	for pos < s.limit {
		p, err := s.at(pos)
		if err != nil || p.kind == pieceWall {
			return pos, err
		}
		if zeros := cut.LeadingZeros(p.data); zeros < len(p.data) {
			return pos + int64(zeros), nil
		}
		pos = p.end
	}
	return pos, nil
}

// errUndecided means that the next cut depends on bytes that are yet to be written.
var errUndecided = errors.New("the next cut is undecided")

// chunkAt returns the chunk that starts with first, the piece at pos, or nil if
// a hole does. Open says that the content goes on past the limit. It reads no
// more than it must: most chunks lie within one piece, and are not even copied.
func (s *source) chunkAt(pos int64, first piece, open bool) ([]byte, error) {
	// The cutter looks this far for the cut and the hole that it may lie in.
	const step = 32 << 10
	window, joined, final := first.data, false, false
	for scanned := 0; ; {
		end := pos + int64(len(window))
		final = final || (end == s.limit && !open)
		if cut.StartsWithHole(window) {
			return nil, nil
		}
		if len(window) > 0 && (final || len(window) >= cut.HoleSize) {
			if n := s.cutter.Next(window, final, scanned); n > 0 {
				return window[:n], nil
			}
			scanned = len(window)
		}
		if end == s.limit {
			return nil, errUndecided
		}
		next, err := s.at(end)
		switch {
		case err != nil:
			return nil, err
		case next.kind == pieceWall:
			final = true
			continue
		case len(window) == 0 && next.end-end >= cut.HoleSize:
			return nil, nil
		case !joined:
			window, joined = append(s.borrow(s.cutter.Max+cut.HoleSize+step), window...), true
		}
		if next.kind == pieceZeros {
			window = append(window, make([]byte, min(next.end-end, cut.HoleSize))...)
		} else {
			window = append(window, next.data[:min(len(next.data), step)]...)
		}
	}
}

// restart returns the last point before a change at lo that it cannot have moved:
// the start of a chunk, or a place inside a hole.
func (s *source) restart(lo int64) (pos int64, inHole bool, err error) {
	if lo < cut.HoleSize {
		return 0, false, nil
	}
	// New zeros at lo can turn up to HoleSize-1 zeros before it into a hole.
	next := int64(math.MaxInt64)
	err = s.pages.Extents(s.old, lo-cut.HoleSize, lo, func(x filemap.Extent) bool {
		next = x.Off
		return false
	})
	return min(next, lo), next >= lo, err
}

// meetsOld reports whether the old map has a cut at pos.
func (s *source) meetsOld(pos int64) (bool, error) {
	x, found, err := s.pages.Next(s.old, pos)
	return found && x.Off == pos && x.Skip == 0, err
}
