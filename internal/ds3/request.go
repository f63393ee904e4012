package ds3

import (
	"bufio"
	"encoding/xml"
	"errors"
	"io"
	"strconv"
	"strings"

	"golang.org/x/text/encoding/htmlindex"

	"cdmifs/internal/bucket"
	"cdmifs/internal/bulk"
	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
)

const (
	// mostElement bounds the XML from the end of one Object to that of the next. Escapes make a key up to ten times as long.
	mostElement = 64 << 10
	mostDepth   = 8
)

// listed is an Object of a request, with its attributes and the texts of its elements.
type listed struct{ key, size, offset, length string }

func (l *listed) set(name, text string) {
	switch strings.ToLower(name) {
	case "name", "key":
		l.key += text
	case "size":
		l.size += text
	case "offset":
		l.offset += text
	case "length":
		l.length += text
	}
}

// rationed gives the decoder only so many bytes, since that holds a token whole.
type rationed struct {
	*bufio.Reader
	left int
	// failure is the request's own, which is no fault of its XML.
	failure error
}

func (r *rationed) ReadByte() (byte, error) {
	if r.left--; r.left < 0 {
		r.failure = objects.Invalid("the XML of one Object may have %d bytes", mostElement)
		return 0, r.failure
	}
	b, err := r.Reader.ReadByte()
	if err != nil && !errors.Is(err, io.EOF) {
		r.failure = err
	}
	return b, err
}

// readObjects visits each Object beneath the root of a body, which may be in any of the usual encodings.
func readObjects(body io.Reader, visit func(*listed) error) error {
	in := &rationed{Reader: bufio.NewReader(body), left: mostElement}
	start, _ := in.Peek(4) // the next read meets any fault
	wide := cdmi.EncodingOf(start)
	if wide != nil {
		in.Reader = bufio.NewReader(wide.NewDecoder().Reader(in.Reader))
	}
	decoder := xml.NewDecoder(in)
	decoder.CharsetReader = func(label string, _ io.Reader) (io.Reader, error) {
		charset, err := htmlindex.Get(label)
		if wide != nil || strings.HasPrefix(strings.ToLower(label), "utf") { // its first bytes have told
			return in, nil
		} else if err == nil {
			in.Reader = bufio.NewReader(charset.NewDecoder().Reader(in.Reader))
		}
		return in, err
	}
	return walkObjects(decoder, in, visit)
}

func walkObjects(decoder *xml.Decoder, in *rationed, visit func(*listed) error) error {
	var path []string
	var object listed
	for roots := 0; ; {
		token, err := decoder.Token()
		switch {
		case in.failure != nil:
			return in.failure
		case errors.Is(err, io.EOF) && roots == 1:
			return nil
		case errors.Is(err, io.EOF) || len(path) > mostDepth:
			return objects.Invalid(`the body is one XML element, such as <Objects><Object Name="a"/></Objects>`)
		case err != nil:
			return objects.Invalid("the body is no XML: %s", err.Error())
		}
		switch t := token.(type) {
		case xml.StartElement:
			if path = append(path, t.Name.Local); len(path) == 1 {
				roots++
			} else if len(path) == 2 {
				object = listed{}
				for _, a := range t.Attr {
					object.set(a.Name.Local, a.Value)
				}
			}
		case xml.CharData:
			if len(path) == 3 {
				object.set(path[2], string(t))
			}
		case xml.EndElement:
			if path = path[:len(path)-1]; len(path) == 1 && strings.EqualFold(t.Name.Local, "Object") {
				if in.left, err = mostElement, visit(&object); err != nil {
					return err
				}
			}
		}
	}
}

// wanted reads an Object of a bulk job.
func (l *listed) wanted(kind bulk.Kind) (w bulk.Wanted, err error) {
	w.Key, err = bucket.ParseKey(l.key)
	parse := func(name, text string, absent int64) int64 {
		if text = strings.TrimSpace(text); text == "" {
			return absent
		}
		value, parseErr := strconv.ParseUint(text, 10, 63)
		if parseErr != nil && err == nil {
			err = objects.Invalid("the %s of %.300q is %.40q, and must be a whole number of bytes", name, l.key, text)
		}
		return int64(value)
	}
	if kind == bulk.Put {
		w.Size = parse("Size", l.size, -1)
	} else if w.Offset, w.Size = parse("Offset", l.offset, 0), parse("Length", l.length, -1); w.Size == 0 { // some clients send that for none
		w.Size = -1
	}
	return w, err
}
