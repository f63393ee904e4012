package bucket

import (
	"strings"
	"unicode/utf8"

	"cdmifs/internal/objects"
	"cdmifs/store"
	"cdmifs/xattrmap"
)

// MaxKey bounds a key as it is spelt.
const MaxKey = 4096

// Key is a path within a bucket, in the bytes of the names. That of a folder ends in a slash.
type Key string

// spell escapes a name that XML cannot hold.
func spell(name string) string {
	unfit := func(r rune) bool {
		return (r < ' ' && r != '\t' && r != '\n' && r != '\r') || r == 0xfffe || r == 0xffff
	}
	if !utf8.ValidString(name) || strings.ContainsFunc(name, unfit) || xattrmap.Unescape(name) != name {
		return xattrmap.Escape(name)
	}
	return name
}

func unspell(text string) string {
	if name := xattrmap.Unescape(text); name != text && spell(name) == text && !strings.Contains(name, "/") {
		return name
	}
	return text
}

func respell(path string, each func(string) string) string {
	names := strings.Split(path, "/")
	for i, name := range names {
		names[i] = each(name)
	}
	return strings.Join(names, "/")
}

// String returns the key as clients see it.
func (k Key) String() string { return respell(string(k), spell) }

// Bound reads a prefix or a marker, which need be no key.
func Bound(text string) Key { return Key(respell(text, unspell)) }

// ParseKey refuses a key that no path can hold.
func ParseKey(text string) (Key, error) {
	if len(text) > MaxKey {
		return "", objects.Invalid("a key may have %d bytes", MaxKey)
	}
	for name := range strings.SplitSeq(text, "/") {
		if xattrmap.Unescape(name) != name && unspell(name) == name {
			return "", objects.Invalid("the name %.300q would be listed as another; put it as %q", name, spell(name))
		}
	}
	key := Bound(text)
	for name := range strings.SplitSeq(strings.TrimSuffix(string(key), "/"), "/") {
		if name == "" || name == "." || name == ".." || len(name) > store.MaxName || strings.Contains(name, "\x00") {
			return "", objects.Invalid("no path can hold the key %.300q: between its slashes are names of 1 to %d bytes other than . and .., with no NUL", text, store.MaxName)
		}
	}
	return key, nil
}

// IsFolder reports whether the key names a directory.
func (k Key) IsFolder() bool { return strings.HasSuffix(string(k), "/") }

func (k Key) names() []string { return strings.Split(strings.TrimSuffix(string(k), "/"), "/") }
