package objects

import (
	"bufio"
	"bytes"
	"io"

	"cdmifs/store"
)

const (
	// BufferSize is the unit in which values are moved.
	BufferSize = 256 << 10
	spoolHeld  = 256 << 10
)

// Spool keeps bytes that have come too early to be used: a few in memory, and more in the volume.
type Spool struct {
	volume *store.Volume
	held   []byte
	most   int
	file   *store.File
	pinned *store.Pinned
}

// NewSpool returns an empty one. The caller closes it.
func (s *Service) NewSpool() *Spool { return &Spool{volume: s.Volume, most: spoolHeld} }

func (s *Spool) Write(p []byte) (int, error) {
	if s.held = append(s.held, p...); len(s.held) > s.most {
		return len(p), s.flush()
	}
	return len(p), nil
}

func (s *Spool) flush() (err error) {
	if s.file == nil {
		if s.file, err = s.volume.Scratch(); err != nil {
			return err
		}
	}
	_, err = s.file.Write(s.held)
	s.held = s.held[:0]
	return err
}

// Reader returns all that was written, after which nothing more may be. A nil spool is empty.
func (s *Spool) Reader() (_ io.Reader, err error) {
	switch {
	case s == nil:
		return new(bytes.Reader), nil
	case s.file == nil:
		return bytes.NewReader(s.held), nil
	case s.pinned == nil:
		if err = s.flush(); err == nil {
			s.pinned, err = s.file.Pin()
		}
	}
	if err != nil {
		return nil, err
	}
	return ReaderOf(s.pinned), nil
}

// WriteTo copies all that was written.
func (s *Spool) WriteTo(w io.Writer) (int64, error) {
	r, err := s.Reader()
	if err != nil {
		return 0, err
	}
	return io.Copy(w, r)
}

// Close lets the bytes go.
func (s *Spool) Close() {
	if s != nil && s.pinned != nil {
		s.pinned.Close()
	}
	if s != nil && s.file != nil {
		s.file.Close()
	}
}

// ReaderOf reads a file from its start.
func ReaderOf(p *store.Pinned) io.Reader {
	return bufio.NewReaderSize(io.NewSectionReader(p, 0, p.Size), int(min(p.Size, BufferSize)))
}
