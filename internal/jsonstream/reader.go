// Package jsonstream reads and writes JSON whose strings may be larger than memory.
// It takes text as editors save it, and says on which line it stops being JSON.
package jsonstream

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"golang.org/x/text/transform"

	"cdmifs/internal/cdmi"
)

const mostName = 1024

// Why a stream is refused.
var (
	ErrSyntax   = errors.New("this is not the JSON that is expected")
	ErrTooLarge = errors.New("a part of the JSON is too large")
)

// Reader reads one value, a piece at a time. Each callback must read the value that it is called for.
type Reader struct {
	src      io.Reader
	buf      []byte
	pos      int
	failure  error // of src, once buf is used up
	line     int
	began    bool
	inArray  bool // Next has returned an element
	tee      io.Writer
	teeStart int
}

// NewReader returns a reader of UTF-8, UTF-16 or UTF-32.
func NewReader(src io.Reader) *Reader { return &Reader{src: src, line: 1, buf: make([]byte, 0, 4<<10)} }

// Line returns the number of the line that has been reached.
func (r *Reader) Line() int { return r.line }

func (r *Reader) syntax(format string, args ...any) error {
	if len(r.buf) == r.pos && r.failure != nil && !errors.Is(r.failure, io.EOF) {
		return r.failure
	}
	return fmt.Errorf("%w: line %d: %s", ErrSyntax, r.line, fmt.Sprintf(format, args...))
}

func (r *Reader) begin() {
	src := bufio.NewReaderSize(r.src, 16)
	head, _ := src.Peek(4) // a fault comes again with the next read, or ends the text early
	if r.began, r.src = true, src; cdmi.EncodingOf(head) != nil {
		r.src = transform.NewReader(src, cdmi.EncodingOf(head).NewDecoder())
	}
	for r.fill(3) && bytes.HasPrefix(r.buf[r.pos:], []byte("\ufeff")) {
		r.pos += 3
	}
}

// fill reports whether so many bytes are at hand.
func (r *Reader) fill(need int) bool {
	const largest = 256 << 10
	if !r.began {
		r.begin()
	}
	for len(r.buf)-r.pos < need && r.failure == nil {
		if err := r.flushTee(); err != nil {
			r.failure, r.pos = err, len(r.buf)
			r.teeStart = r.pos
			break
		}
		rest := r.buf[r.pos:]
		if len(r.buf) == cap(r.buf) && cap(r.buf) < largest {
			r.buf = make([]byte, 0, 4*cap(r.buf))
		}
		r.buf, r.pos, r.teeStart = append(r.buf[:0], rest...), 0, 0
		n, err := r.src.Read(r.buf[len(r.buf):cap(r.buf)])
		r.buf, r.failure = r.buf[:len(r.buf)+n], err
	}
	return len(r.buf)-r.pos >= need
}

func (r *Reader) flushTee() (err error) {
	if r.tee != nil {
		_, err = r.tee.Write(r.buf[r.teeStart:r.pos])
		r.teeStart = r.pos
	}
	return err
}

// Peek returns the byte that starts the next value, or 0 at the end.
func (r *Reader) Peek() byte {
	for ; r.fill(1); r.pos++ {
		switch c := r.buf[r.pos]; c {
		case '\n':
			r.line++
		case ' ', '\t', '\r':
		default:
			return c
		}
	}
	return 0
}

func (r *Reader) take(c byte) bool {
	found := r.Peek() == c
	if found {
		r.pos++
	}
	return found
}

func (r *Reader) unexpected(want string) error {
	if r.Peek(); r.pos == len(r.buf) {
		return r.syntax("it ends where %s should come", want)
	}
	r.fill(utf8.UTFMax)
	got, _ := utf8.DecodeRune(r.buf[r.pos:])
	return r.syntax("found %q where %s should come", got, want)
}

// Object calls member for each name of an object.
func (r *Reader) Object(member func(name string) error) error {
	if !r.take('{') {
		return r.unexpected("an object")
	}
	for first := true; !r.take('}'); first = false {
		if !first && !r.take(',') {
			return r.unexpected("a comma or }")
		}
		name, err := r.quoted(mostName)
		if err != nil {
			return err
		} else if !r.take(':') {
			return r.unexpected("a colon")
		} else if err := member(name); err != nil {
			return err
		}
	}
	return nil
}

// Array calls element for each one of an array.
func (r *Reader) Array(element func() error) error {
	if !r.take('[') {
		return r.unexpected("an array")
	}
	for first := true; !r.take(']'); first = false {
		if !first && !r.take(',') {
			return r.unexpected("a comma or ]")
		} else if err := element(); err != nil {
			return err
		}
	}
	return nil
}

// Next is Array for a reader whose whole text is one array. It reports whether another element is to be read.
func (r *Reader) Next() (bool, error) {
	switch first := !r.inArray; {
	case first && !r.take('['):
		return false, r.unexpected("an array")
	case r.Peek() == ']':
		r.inArray = true
		return false, nil
	case !first && !r.take(','):
		return false, r.unexpected("a comma or ]")
	}
	r.inArray = true
	return true, nil
}

// bounded collects up to a number of bytes.
type bounded struct {
	bytes []byte
	most  int
}

func (b *bounded) Write(p []byte) (int, error) {
	if len(b.bytes)+len(p) > b.most {
		return 0, fmt.Errorf("%w: it may have %d bytes", ErrTooLarge, b.most)
	}
	b.bytes = append(b.bytes, p...)
	return len(p), nil
}

func (r *Reader) quoted(most int) (string, error) {
	text := bounded{most: most}
	if err := r.Text(&text); err != nil {
		return "", err
	} else if !utf8.Valid(text.bytes) {
		return "", r.syntax("this is not UTF-8; save the file as UTF-8 or UTF-16")
	}
	return string(text.bytes), nil
}

// String reads a string of up to so many bytes. It takes a number or a boolean as it is written, and null as empty.
func (r *Reader) String(most int) (string, error) {
	if c := r.Peek(); c == '"' || c == '{' || c == '[' {
		return r.quoted(most)
	}
	raw, err := r.Raw(most)
	text, _ := cdmi.AsText(raw)
	return text, err
}

// Raw reads any value of up to so many bytes, just as it is written.
func (r *Reader) Raw(most int) (cdmi.Value, error) {
	raw := bounded{most: most}
	if err := r.Copy(&raw); err != nil {
		return nil, err
	} else if !utf8.Valid(raw.bytes) || !json.Valid(raw.bytes) {
		return nil, r.syntax("%.40q is not JSON in UTF-8", raw.bytes)
	}
	return raw.bytes, nil
}

// Copy passes on any value just as it is written. Only its structure is checked.
func (r *Reader) Copy(w io.Writer) error {
	r.Peek()
	r.tee, r.teeStart = w, r.pos
	defer func() { r.tee = nil }()
	if err := r.skip(0); err != nil {
		return err
	} else if r.failure != nil && !errors.Is(r.failure, io.EOF) && r.pos == len(r.buf) {
		return r.failure
	}
	return r.flushTee()
}

func (r *Reader) skip(depth int) error {
	switch c := r.Peek(); {
	case c == '"':
		return r.Text(io.Discard)
	case (c == '{' || c == '[') && depth >= cdmi.MaxDepth:
		return r.syntax("JSON may be nested %d deep", cdmi.MaxDepth)
	case c == '{':
		return r.Object(func(string) error { return r.skip(depth + 1) })
	case c == '[':
		return r.Array(func() error { return r.skip(depth + 1) })
	}
	var word []byte
	for ; len(word) < mostName && r.fill(1) && bytes.IndexByte([]byte(" \t\r\n,]}\x00\x1a"), r.buf[r.pos]) < 0; r.pos++ {
		word = append(word, r.buf[r.pos])
	}
	if len(word) == 0 {
		return r.unexpected("a value")
	} else if !json.Valid(word) {
		return r.syntax(`%.20q is no value; text takes plain double quotes (")`, word)
	}
	return nil
}

// End checks that nothing but space follows.
func (r *Reader) End() error {
	for r.Peek(); r.pos < len(r.buf) && (r.buf[r.pos] == 0 || r.buf[r.pos] == 0x1a); r.Peek() {
		r.pos++
	}
	if r.pos < len(r.buf) || !errors.Is(r.failure, io.EOF) {
		return r.unexpected("the end")
	}
	return nil
}
