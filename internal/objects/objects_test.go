package objects

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/base64"
	"io"
	"slices"
	"testing"
	"unicode/utf8"
)

func FuzzRange(f *testing.F) {
	for _, seed := range []string{"0-36", "bytes 21-24/37", "bytes=0-0/*", "5-4", "0-9223372036854775807", "-1-2"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		r, err := ParseRange(text)
		if again, _ := ParseRange(Span(r.Off, r.End)); err == nil && (r.Off < 0 || r.Length() < 1 || again != r) {
			t.Errorf("%q gave %+v", text, r)
		}
	})
}

// The decoders give the same answer however a value is split.
func FuzzDecoders(f *testing.F) {
	f.Add([]byte("é😀a\xf0\x9f"), uint8(0))
	f.Add([]byte("aé😀b"), uint8(2))
	f.Fuzz(func(t *testing.T, data []byte, step uint8) {
		feed := func(w io.WriteCloser, text []byte) (err error) {
			for part := range slices.Chunk(text, int(step)+1) {
				if err == nil {
					_, err = w.Write(part)
				}
			}
			return cmp.Or(err, w.Close())
		}
		if err := feed(&utf8Checker{to: io.Discard}, data); (err == nil) != utf8.Valid(data) {
			t.Errorf("as UTF-8, %q gave %v", data, err)
		}
		for _, encoding := range []*base64.Encoding{base64.StdEncoding, base64.RawStdEncoding} {
			var got bytes.Buffer
			out := bufio.NewWriter(&got)
			if err := cmp.Or(feed(&base64Decoder{to: out}, append(encoding.AppendEncode(nil, data), "\r\n"...)), out.Flush()); err != nil || !bytes.Equal(got.Bytes(), data) {
				t.Errorf("as base64, %q gave %q, %v", data, &got, err)
			}
		}
	})
}
