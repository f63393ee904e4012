package jsonstream

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"cdmifs/internal/cdmi"
)

// A value is accepted exactly if it is JSON, however it arrives.
func FuzzRaw(f *testing.F) {
	for _, seed := range []string{`{"a":[1,true,"\u00e9\n"], "b":{}}`, `[1,]`, `{"a" 1}`, `"\ud83d\ude00"`, `1e9`, `"a`, strings.Repeat("[", 33) + strings.Repeat("]", 33)} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if !bytes.Equal(cdmi.DecodeText(text), text) || len(text) > mostName {
			return
		}
		r := NewReader(iotest.OneByteReader(bytes.NewReader(text)))
		raw, err := r.Raw(len(text))
		if err == nil {
			err = r.End()
		}
		trimmed := bytes.TrimLeft(bytes.TrimRight(text, " \t\r\n\x00\x1a"), " \t\r\n")
		if valid := cdmi.CheckJSON(trimmed) == nil; (err == nil && (!valid || !bytes.Equal(raw, trimmed))) || (err != nil && valid && !strings.Contains(err.Error(), "half a character")) {
			t.Errorf("%q gave %q, %v", text, raw, err)
		}
	})
}

func FuzzText(f *testing.F) {
	f.Add("a\"\\\x00\x1f/é😀" + strings.Repeat("x", 100))
	f.Fuzz(func(t *testing.T, text string) {
		if !utf8.ValidString(text) {
			return
		}
		ours := bytes.NewBufferString(`"`)
		_, _ = (&Escaper{To: ours}).Write([]byte(text)) // a buffer takes all
		theirs, _ := json.Marshal(text)                 // it is a string
		for _, quoted := range [][]byte{append(ours.Bytes(), '"'), theirs} {
			if got, err := NewReader(iotest.HalfReader(bytes.NewReader(quoted))).String(len(text)); err != nil || got != text || !json.Valid(quoted) {
				t.Errorf("%s gave %q, %v", quoted, got, err)
			}
		}
	})
}
