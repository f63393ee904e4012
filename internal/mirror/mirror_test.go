package mirror

import (
	"bytes"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"cdmifs/internal/posix"
	"cdmifs/store"
)

func FuzzOp(f *testing.F) {
	var seed encoder
	seed.op(&op{
		kind: opFile, entry: &entry{path: "a/b", size: 9, Facts: posix.Facts{Xattrs: []store.Xattr{{Name: "user.a", Value: []byte{1}}}}},
		hi: 9, chunks: []store.Chunk{store.NewChunk(1, []byte("ab")), {Off: 5, Length: 3}},
	}, func(c *store.Chunk) bool { return c.Data() != nil })
	f.Add(seed.buf)
	f.Fuzz(func(t *testing.T, message []byte) {
		newDecoder(bytes.NewReader(message)).greeting()
		o := newDecoder(bytes.NewReader(message)).op(new([]byte))
		if o == nil || (o.kind == opFile && !o.isLast()) {
			return
		}
		var again encoder
		again.op(o, func(c *store.Chunk) bool { return c.Data() != nil })
		if !filepath.IsLocal("top/"+o.path) || strings.Contains("/"+o.to+"/", "/../") || o.hi > o.size || !reflect.DeepEqual(o, newDecoder(bytes.NewReader(again.buf)).op(new([]byte))) {
			t.Errorf("%+v passed, or is not written as it was read", o)
		}
	})
}

func TestExcludes(t *testing.T) {
	for pattern, paths := range map[string]string{
		"*.o": "+a.o +d/a.o +.o -a.oo -a.o/b", "/a": "+a -d/a", "d/": "+d/ -d +e/d/", "a/b": "+a/b +x/a/b -xa/b", "/a/*/c": "+a/b/c -a/b/b/c",
		"/a/**/c": "+a/b/b/c", "[!a-c]?": "+dx -ax -d", `\*é(`: "+*é( -aé(", "./a": "+a -b/a", "a/***": "+a/",
	} {
		var e Excludes
		if err := e.Add(pattern); err != nil {
			t.Fatal(err)
		}
		for path := range strings.FieldsSeq(paths) {
			if e.Match(strings.TrimSuffix(path[1:], "/"), strings.HasSuffix(path, "/")) != (path[0] == '+') {
				t.Errorf("%s is wrong about %s", pattern, path)
			}
		}
	}
}

func FuzzExclude(f *testing.F) {
	f.Add("/a[!b]**/", "a/b")
	f.Fuzz(func(t *testing.T, pattern, path string) {
		var e Excludes
		if _ = e.Add(pattern); e.Match("", true) || (e.Match(path, false) && !e.Match(path, true)) {
			t.Errorf("%q matches the top, or only a file at %q", pattern, path)
		}
	})
}
