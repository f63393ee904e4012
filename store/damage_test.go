package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"cdmifs/store/internal/wire"
)

// flip damages the first copy of marker in any pack.
func (v *testVolume) flip(marker []byte) {
	v.t.Helper()
	v.closed(func() {
		for _, path := range v.packFiles() {
			content, err := os.ReadFile(path)
			must(v.t, err)
			if at := bytes.Index(content, marker); at >= 0 {
				content[at] ^= 1
				must(v.t, os.WriteFile(path, content, 0o600))
				return
			}
		}
		v.t.Fatal("no pack holds the marker")
	})
}

func (v *testVolume) expectDamaged(paths ...string) {
	v.t.Helper()
	var got []string
	for _, problem := range v.problems() {
		got = append(got, problem.Path)
	}
	if slices.Sort(got); !slices.Equal(got, paths) {
		v.t.Fatalf("the check names %q, want %q", got, paths)
	}
}

func TestDamageIsNamedAndHealedByTheNextCopy(t *testing.T) {
	v, data := newVolume(t, chunkSizes{}), noise(9, 200<<10)
	v.put("hit", data)
	v.put("spared", noise(10, 10<<10))
	_, err := v.Link(v.stat("hit").Ino, v.create(Root, "dir", TypeDir), "link")
	must(t, err)
	v.flip(data[100<<10:][:32])

	if _, err := v.read("hit"); !errors.Is(err, ErrCorrupt) {
		t.Fatalf("reading gave %v", err)
	}
	v.expect("spared", noise(10, 10<<10))
	v.gc()
	v.expectDamaged("/dir/link", "/hit")
	v.reopen()
	v.put("again", data)
	v.expect("hit", data)
	if damaged := v.status().DamagedChunks; damaged != 0 {
		t.Errorf("%d chunks still count as damaged", damaged)
	}
}

func TestAWriteBesideDamageIsKept(t *testing.T) {
	v, data := newVolume(t, chunkSizes{}), noise(11, 200<<10)
	v.put("f", data)
	v.flip(data[100<<10:][:32])
	f, got := v.open("f"), make([]byte, 5)
	write(t, f, []byte("patch"), 100<<10)
	must(t, f.Sync())
	if _, err := f.ReadAt(got, 100<<10); err != nil || string(got) != "patch" {
		t.Errorf("read %q, %v", got, err)
	}
	f.Close()
	v.put("f", data)
	v.expect("f", data)
}

func TestWritesIntoADamagedMapFailAloud(t *testing.T) {
	v := newVolume(t, tinyChunks)
	v.damaged = true
	v.put("f", noise(12, 64<<10))
	v.closed(func() {
		for _, path := range v.packFiles() {
			must(t, os.Truncate(path, 0))
		}
	})
	f := v.open("f")
	write(t, f, []byte("patch"), 1000)
	if err := f.Flush(); !errors.Is(err, ErrCorrupt) {
		t.Errorf("the flush gave %v", err)
	}
	if _, err := v.SetAttr(f.node.ino, Change{Fields: SetMtime}); !errors.Is(err, ErrCorrupt) {
		t.Errorf("vouching for the file with a time gave %v", err)
	}
	f.Close()
	v.put("other", []byte("goes on"))
	if err := v.Sync(); !errors.Is(err, ErrCorrupt) {
		t.Errorf("the next sync gave %v", err)
	}
	must(t, v.Sync())
	crashed := v.afterCrash()
	crashed.damaged = true
	crashed.expect("other", []byte("goes on"))
}

func TestASecondCopyOrATableIsMendedByTheCollector(t *testing.T) {
	for _, hit := range []string{"page", "table"} {
		v, data := newVolume(t, tinyChunks), noise(13, 64<<10)
		v.put("f", data)
		_, extents := v.layout("f")
		// Both list a hash and a length; a page then has the next entry's flags.
		marker := wire.AppendCounts(extents[0].ID[:], extents[0].Length)
		if hit == "page" {
			marker = append(marker, 0)
		}
		v.flip(append(marker, extents[1].ID[:]...))
		v.expect("f", data)
		if problems := v.problems(); len(problems) != 1 || !strings.Contains(problems[0].Detail, "cdmifs gc") {
			t.Fatalf("%s: the check found %q", hit, problems)
		}
		v.gc()
	}
}

func TestCheckFindsABrokenTree(t *testing.T) {
	for name, breakIt := range map[string]func(v *testVolume, file Ino){
		"lost name":    func(v *testVolume, _ Ino) { v.tree.Delete(nameKey(Root, "f")) },
		"lost listing": func(v *testVolume, _ Ino) { v.tree.Delete(positionKey(Root, 1)) },
		"lost inode":   func(v *testVolume, file Ino) { v.tree.Delete(inodeKey(file)) },
		"bad inode":    func(v *testVolume, file Ino) { v.tree.Set(inodeKey(file), []byte{0xff}) },
		"stray link":   func(v *testVolume, file Ino) { v.tree.Set(linkKey(file, link{Root, "g"}), present) },
		"stray xattr":  func(v *testVolume, file Ino) { v.tree.Set(xattrKey(file, "user.a"), []byte{0}) },
	} {
		v := newVolume(t, chunkSizes{})
		v.damaged = true
		v.put("f", []byte("data"))
		must(t, v.Sync())
		if breakIt(v, v.stat("f").Ino); len(v.problems()) == 0 {
			t.Errorf("%s went unnoticed", name)
		}
		if v.reopen(); strings.HasSuffix(name, "inode") {
			if _, err := v.Lookup(Root, "f"); !errors.Is(err, ErrCorrupt) {
				t.Errorf("%s: a look-up gave %v", name, err)
			}
			if _, err := v.Collect(t.Context(), true, nil); !errors.Is(err, ErrCorrupt) || v.status().Chunks != 1 {
				t.Errorf("%s: a collection gave %v", name, err)
			}
		}
	}
}

func TestDamagedMetadataOpensOnlyForReading(t *testing.T) {
	v := newVolume(t, chunkSizes{})
	v.damaged = true
	for i := range 500 {
		v.create(Root, fmt.Sprint("name-", i), TypeFIFO)
	}
	v.closed(func() {
		tables, _ := filepath.Glob(filepath.Join(v.dir, metaName, "*.sst"))
		newest := slices.Max(tables)
		table, err := os.ReadFile(newest)
		must(t, err)
		table[100] ^= 1
		must(t, os.WriteFile(newest, table, 0o600))
		if _, err := Open(v.dir, v.opts); !errors.Is(err, ErrCorrupt) {
			t.Fatalf("opening for writing gave %v", err)
		}
		v.opts.ReadOnly = true
	})
	if v.status().Failure == "" {
		t.Error("the status hides the damage")
	}
}
