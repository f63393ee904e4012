package jsonstream

import (
	"bytes"
	"io"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const escapes, escaped = `"\/bfnrt`, "\"\\/\b\f\n\r\t"

// Text passes on the bytes that a string of any length stands for. It does not check that they are UTF-8.
func (r *Reader) Text(w io.Writer) error {
	if !r.take('"') {
		return r.unexpected("a string in plain double quotes")
	}
	for r.fill(1) {
		// The text is searched a little at a time, or else each escape would search all that is at hand.
		plain := r.buf[r.pos:min(len(r.buf), r.pos+64)]
		if !bytes.ContainsAny(plain, `"\`) {
			plain = r.buf[r.pos:min(len(r.buf), r.pos+16<<10)]
		}
		length := len(plain)
		for _, stop := range [...]byte{'\\', '"'} {
			if at := bytes.IndexByte(plain, stop); at >= 0 {
				plain = plain[:at]
			}
		}
		if _, err := w.Write(plain); err != nil {
			return err
		}
		if r.pos += len(plain); len(plain) == length {
			continue
		} else if r.buf[r.pos] == '"' {
			r.pos++
			return nil
		} else if err := r.unescape(w); err != nil {
			return err
		}
	}
	return r.syntax("it ends inside a string")
}

func (r *Reader) unescape(w io.Writer) (err error) {
	r.fill(len(`\ud83d\ude00`))
	text := r.buf[r.pos:]
	if len(text) > 1 && strings.IndexByte(escapes, text[1]) >= 0 {
		r.pos += 2
		_, err = w.Write([]byte{escaped[strings.IndexByte(escapes, text[1])]})
		return err
	}
	char, length := codeUnit(text), 6
	if utf16.IsSurrogate(char) {
		if char, length = utf16.DecodeRune(char, codeUnit(text[6:])), 12; char == utf8.RuneError {
			return r.syntax("%.6s is half a character; send such bytes as base64", text)
		}
	} else if char < 0 {
		return r.syntax("%.6q is no escape of JSON", text)
	}
	r.pos += length
	_, err = w.Write(utf8.AppendRune(nil, char))
	return err
}

// codeUnit reads \uXXXX, or returns -1.
func codeUnit(text []byte) rune {
	if len(text) < 6 || text[0] != '\\' || text[1] != 'u' {
		return -1
	}
	unit, err := strconv.ParseUint(string(text[2:6]), 16, 16)
	if err != nil {
		return -1
	}
	return rune(unit)
}

// Escaper writes UTF-8 text as the inside of a string.
type Escaper struct {
	To  io.Writer
	out []byte
}

func (e *Escaper) Write(text []byte) (int, error) {
	const hex = "0123456789abcdef"
	e.out = e.out[:0]
	for _, c := range text {
		if c >= ' ' && c != '"' && c != '\\' {
			e.out = append(e.out, c)
		} else if at := strings.IndexByte(escaped, c); at >= 0 {
			e.out = append(e.out, '\\', escapes[at])
		} else {
			e.out = append(e.out, '\\', 'u', '0', '0', hex[c>>4], hex[c&15])
		}
	}
	_, err := e.To.Write(e.out)
	return len(text), err
}
