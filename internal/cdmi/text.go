package cdmi

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxDepth bounds the nesting of JSON that users write.
const MaxDepth = 32

// DecodeText returns as UTF-8 what an editor saved: with a byte-order mark or
// without, in UTF-8, UTF-16 or UTF-32. The text must start with an ASCII character.
func DecodeText(saved []byte) []byte {
	if from := EncodingOf(saved); from != nil {
		saved, _ = from.NewDecoder().Bytes(saved) // these replace what is malformed
	}
	return bytes.TrimRight(bytes.TrimLeft(saved, "\ufeff"), "\x00\x1a")
}

// EncodingOf tells from the first four bytes of such text how it is encoded. It returns nil for UTF-8.
func EncodingOf(saved []byte) encoding.Encoding {
	switch head := string(saved[:min(4, len(saved))]); {
	case head == "\xff\xfe\x00\x00" || (len(head) == 4 && head[1:] == "\x00\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case strings.HasPrefix(head, "\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case strings.HasPrefix(head, "\xff\xfe") || (len(head) == 4 && head[1] == 0):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case strings.HasPrefix(head, "\xfe\xff") || strings.HasPrefix(head, "\x00"):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}

// Word returns a short setting without what may surround it: marks, space and quotes.
func Word(saved []byte) string {
	return strings.Trim(strings.TrimSpace(string(DecodeText(saved))), `"'`)
}

// Words reads a list, as a JSON array of strings or separated by commas or space.
func Words(saved []byte) ([]string, error) {
	text := bytes.TrimSpace(DecodeText(saved))
	if !bytes.HasPrefix(text, []byte("[")) {
		return strings.FieldsFunc(string(text), func(r rune) bool { return strings.ContainsRune(", \t\r\n\"", r) }), nil
	}
	words := []string{}
	if json.Unmarshal(text, &words) != nil {
		return nil, errors.New(`it is no array of strings, such as ["a","b"]`)
	}
	return words, nil
}

// Choose returns the choice that word spells in any letter case.
func Choose[T ~string](word string, choices ...T) (T, bool) {
	for _, choice := range choices {
		if strings.EqualFold(word, string(choice)) {
			return choice, true
		}
	}
	return "", false
}

// At puts the line and the column of an offset in text before an error.
func At(text []byte, offset int, err error) error {
	before := text[:max(0, min(offset, len(text)))]
	line := before[bytes.LastIndexByte(before, '\n')+1:]
	return fmt.Errorf("line %d, column %d: %w", bytes.Count(before, []byte("\n"))+1, utf8.RuneCount(line)+1, err)
}

// CheckJSON says where UTF-8 text stops being one JSON value.
func CheckJSON(text []byte) error {
	for at := 0; at < len(text); {
		r, size := utf8.DecodeRune(text[at:])
		if r == utf8.RuneError && size == 1 {
			return At(text, at, errors.New("this is not UTF-8; save the file as UTF-8 or UTF-16"))
		}
		at += size
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return errors.New("it is empty; write JSON into it first")
	}
	var syntax *json.SyntaxError
	if !json.Valid(text) && errors.As(json.Unmarshal(text, new(Value)), &syntax) {
		at := int(syntax.Offset) - 1
		if r, _ := utf8.DecodeRune(text[max(0, at):]); strings.ContainsRune("'‘’“”", r) {
			return At(text, at, errors.New(`JSON takes plain double quotes (")`))
		}
		return At(text, at, fmt.Errorf("this is not JSON: %w", syntax))
	}
	depth, quoted := 0, false
	for at := 0; at < len(text); at++ {
		switch c := text[at]; {
		case c == '\\':
			at++
		case c == '"':
			quoted = !quoted
		case !quoted && (c == '[' || c == '{'):
			if depth++; depth > MaxDepth {
				return At(text, at, fmt.Errorf("JSON may be nested %d deep", MaxDepth))
			}
		case !quoted && (c == ']' || c == '}'):
			depth--
		}
	}
	return nil
}

// ParseJSON returns the compact form of saved JSON.
func ParseJSON(saved []byte) (Value, error) {
	text := DecodeText(saved)
	if err := CheckJSON(text); err != nil {
		return nil, err
	}
	var compact bytes.Buffer
	err := json.Compact(&compact, text)
	return compact.Bytes(), err
}
