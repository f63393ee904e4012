// Package cdmi holds the data formats of CDMI: object IDs, times, JSON as people
// save it, scopes and results. It does no I/O, and no input makes it panic.
package cdmi

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
	"strings"
)

// MediaType is that of a kind of object.
type MediaType string

// The kinds.
const (
	DataType       MediaType = "application/cdmi-object"
	ContainerType  MediaType = "application/cdmi-container"
	QueueType      MediaType = "application/cdmi-queue"
	DomainType     MediaType = "application/cdmi-domain"
	CapabilityType MediaType = "application/cdmi-capability"
)

// ParseMediaType returns the kind that a media type without parameters names, or "".
func ParseMediaType(text string) MediaType {
	text = strings.Replace(strings.TrimSuffix(strings.ToLower(strings.TrimSpace(text)), "+json"), "capabilities", "capability", 1)
	kind, _ := Choose(text, DataType, ContainerType, QueueType, DomainType, CapabilityType)
	return kind
}

// Value is a JSON value, or nil for one that is absent.
type Value = json.RawMessage

// Metadata is the items of an object, or any other JSON object.
type Metadata map[string]Value

// Encode returns the JSON of something that is known to have one.
func Encode[T any](value T) Value {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		panic(err)
	}
	return bytes.TrimSuffix(out.Bytes(), []byte("\n"))
}

// Raw returns the JSON object, with its members in order and their values just as they are.
func (m Metadata) Raw() Value {
	out := []byte{'{'}
	for i, name := range slices.Sorted(maps.Keys(m)) {
		if i > 0 {
			out = append(out, ',')
		}
		out = append(append(AppendString(out, name), ':'), m[name]...)
	}
	return append(out, '}')
}

// AppendString appends text as a JSON string.
func AppendString(out []byte, text string) []byte {
	if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' || r == '"' || r == '\\' }) {
		return append(out, Encode(text)...)
	}
	return append(append(append(out, '"'), text...), '"')
}

// Text is Encode for a string.
func Text(text string) Value { return AppendString(make([]byte, 0, len(text)+2), text) }

// AsString returns the text of a JSON string.
func AsString(value Value) (text string, ok bool) {
	if len(value) < 2 || value[0] != '"' {
		return "", false
	}
	if bytes.IndexByte(value, '\\') < 0 {
		return string(value[1 : len(value)-1]), true
	}
	ok = json.Unmarshal(value, &text) == nil
	return text, ok
}

// AsText is AsString, but takes a number or a boolean as it is written. CDMI
// wants those as strings, and people forget.
func AsText(value Value) (text string, ok bool) {
	if len(value) > 0 && !bytes.ContainsAny(value[:1], `"[{n`) {
		return string(value), true
	}
	return AsString(value)
}

// AsObject returns the members of a JSON object.
func AsObject(value Value) (members Metadata, ok bool) {
	ok = len(value) > 0 && value[0] == '{' && json.Unmarshal(value, &members) == nil
	return members, ok
}

// AsArray returns the elements of a JSON array.
func AsArray(value Value) (elements []Value, ok bool) {
	ok = len(value) > 0 && value[0] == '[' && json.Unmarshal(value, &elements) == nil
	return elements, ok
}
