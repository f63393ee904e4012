package store

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"cdmifs/store/internal/acl"
	"cdmifs/store/internal/filemap"
)

func TestOpenRefusesWhatIsNoVolume(t *testing.T) {
	v := newVolume(t, chunkSizes{})
	v.put("f", []byte("data"))
	expect := func(dir string, want error) {
		t.Helper()
		if _, err := Open(dir, Options{Create: true}); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	expect(v.dir, ErrInUse)
	v.closed(func() {
		expect(filepath.Dir(v.dir), errNotVolume)
		for name, want := range map[string]error{metaName: errNoMetadata, configName: errNotVolume} {
			path, aside := filepath.Join(v.dir, name), filepath.Join(v.dir, "..", name)
			must(t, os.Rename(path, aside))
			expect(v.dir, want)
			must(t, os.Rename(aside, path))
		}
		path := filepath.Join(v.dir, configName)
		text, err := os.ReadFile(path)
		must(t, err)
		for _, edit := range [][2]string{{`"format": 1`, `"format": 2`}, {`"none"`, `"later"`}} {
			must(t, os.WriteFile(path, bytes.Replace(text, []byte(edit[0]), []byte(edit[1]), 1), 0o600))
			expect(v.dir, errUnknownFormat)
		}
		must(t, os.WriteFile(path, text, 0o600))
	})
	v.expect("f", []byte("data"))
}

func TestAnInterruptedFormatStartsAgain(t *testing.T) {
	v := newVolume(t, chunkSizes{})
	v.create(Root, "left", TypeRegular|0o644)
	v.closed(func() { must(t, os.Rename(filepath.Join(v.dir, configName), filepath.Join(v.dir, draftName))) })
	if v.status().Files != 0 {
		t.Error("the draft was taken for a volume")
	}
}

func sampleInodes(t testing.TB) []inode {
	list, err := acl.Parse([]byte("\x02\x00\x00\x00" + "\x01\x00\x07\x00\xff\xff\xff\xff" + "\x02\x00\x05\x00\x07\x00\x00\x00" +
		"\x04\x00\x05\x00\xff\xff\xff\xff" + "\x10\x00\x05\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff"))
	must(t, err)
	content, err := filemap.Decode(append(append([]byte{0x60}, make([]byte, 32)...), 9, 100, 3))
	must(t, err)
	return []inode{
		{Attr: Attr{Ino: 2, Mode: TypeRegular, Size: 500, Used: 9, Btime: Time{math.MinInt64, 1}, Mtime: Time{math.MaxInt64, 1e9 - 1}}, content: content},
		{Attr: Attr{Ino: 2, Mode: TypeDir | permMask, Links: 9}, home: link{7, "\xff"}, lastPosition: 8, access: list, inherited: list},
		{Attr: Attr{Ino: 2, Mode: TypeSymlink, Size: 2}, target: "..", xattrNames: 20, capability: true},
		{Attr: Attr{Ino: 2, Mode: TypeBlock, Rdev: math.MaxUint32, Owner: Owner{math.MaxUint32, 1}}},
	}
}

func TestInodesComeBack(t *testing.T) {
	for _, want := range sampleInodes(t) {
		var got inode
		if err := got.decode(2, want.encode()); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v came back as %+v, %v", want, got, err)
		}
	}
}

func FuzzInode(f *testing.F) {
	for _, sample := range sampleInodes(f) {
		f.Add(sample.encode())
	}
	f.Fuzz(func(t *testing.T, record []byte) {
		var first, second inode
		if first.decode(2, record) != nil {
			return
		}
		if err := second.decode(2, first.encode()); err != nil || fmt.Sprint(first) != fmt.Sprint(second) { // empty is as good as nil
			t.Fatalf("%+v came back as %+v, %v", first, second, err)
		}
		if changed := first.access.WithMode(0o123); changed != nil && changed.Mode() != 0o123 {
			t.Fatalf("the list %x has mode %o", changed, changed.Mode())
		}
	})
}

func FuzzConfig(f *testing.F) {
	f.Add([]byte(`{"format":1,"id":"00112233445566778899aabbccddeeff","cipher":"none","packs":"local","meta":"local",` +
		`"chunker":{"polynomial":"3da3358b4dc173","min":64,"bits":6,"max":512}}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		c, err := parseConfig(text)
		if err == nil && c.cutter.Next(noise(1, 1000), true, 0) <= 0 {
			t.Fatal("the cutter makes no progress")
		}
		if err != nil && !errors.Is(err, errNotVolume) && !errors.Is(err, errUnknownFormat) {
			t.Fatal(err)
		}
	})
}
