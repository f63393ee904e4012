// Package xattrmap holds the rules between CDMI metadata and extended attributes:
// the item NAME is the attribute user.NAME, and any bytes survive the way there
// and back. It does no I/O.
package xattrmap

import (
	"bytes"
	"encoding/base64"
	"strings"
	"unicode/utf8"

	"cdmifs/internal/cdmi"
)

const (
	prefix = "user."
	// binary marks what JSON cannot hold as text: it is the one member of such a
	// value, and starts such a name.
	binary = "org.cdmifs.base64"
)

// Item returns the metadata item that an attribute stands for, if any.
func Item(attribute string) (item string, ok bool) {
	item, ok = strings.CutPrefix(attribute, prefix)
	if ok && (!utf8.ValidString(item) || strings.HasPrefix(item, binary)) {
		item = Escape(item)
	}
	return item, ok
}

// Escape returns the spelling of a name that any JSON string can hold.
func Escape(name string) string {
	return binary + "." + base64.RawURLEncoding.EncodeToString([]byte(name))
}

// Unescape undoes Escape, and leaves other text as it is.
func Unescape(text string) string {
	if encoded, ok := strings.CutPrefix(text, binary+"."); ok {
		if name, err := base64.RawURLEncoding.DecodeString(encoded); err == nil {
			return string(name)
		}
	}
	return text
}

// Attribute undoes Item.
func Attribute(item string) string { return prefix + Unescape(item) }

// ToValue returns the metadata for an attribute's bytes. They are an array or an
// object if they read as one, unless they were set as a string.
func ToValue(data []byte, setAsString bool) cdmi.Value {
	if !setAsString && isStructure(data) && unwrapBinary(data) == nil {
		return data
	}
	if !utf8.Valid(data) {
		return cdmi.Encode(map[string][]byte{binary: data})
	}
	return cdmi.Encode(string(data))
}

// FromValue undoes ToValue. A number or a boolean becomes the string that CDMI wants.
func FromValue(value cdmi.Value) (data []byte, setAsString bool) {
	if text, ok := cdmi.AsText(value); ok {
		return []byte(text), isStructure([]byte(text))
	}
	if data := unwrapBinary(value); data != nil {
		return data, false
	}
	return append([]byte{}, value...), false
}

func isStructure(data []byte) bool {
	return len(data) > 1 && (data[0] == '[' || data[0] == '{') && bytes.ContainsAny(data[len(data)-1:], "]}") && cdmi.CheckJSON(data) == nil
}

func unwrapBinary(value cdmi.Value) []byte {
	members, _ := cdmi.AsObject(value)
	if encoded, ok := cdmi.AsString(members[binary]); ok && len(members) == 1 {
		if data, err := base64.StdEncoding.DecodeString(encoded); err == nil && !utf8.Valid(data) {
			return data
		}
	}
	return nil
}
