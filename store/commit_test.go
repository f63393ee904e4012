package store

import (
	"bytes"
	"errors"
	"testing"
)

var chosenTime = Time{1_000_000_000, 7}

func (v *testVolume) setMtime(name string) {
	v.t.Helper()
	_, err := v.SetAttr(v.stat(name).Ino, Change{Fields: SetMtime, Mtime: chosenTime})
	must(v.t, err)
}

func TestSizeAndTimeAreNeverAheadOfTheData(t *testing.T) {
	v, data := newVolume(t, chunkSizes{}), noise(4, 1<<20)
	f := v.open("f")
	defer f.Close()
	write(t, f, data[:500_000], 0)
	write(t, f, data[500_000:], 500_000)
	must(t, errors.Join(v.storeFile(f.node, true), v.commit()))
	crashed := v.afterCrash()
	got, err := crashed.read("f")
	if must(t, err); len(got) == 0 || !bytes.HasPrefix(data, got) {
		t.Fatalf("%d bytes are no prefix", len(got))
	}
	if len(got) < len(data) && !v.stat("f").Mtime.after(crashed.stat("f").Mtime) {
		t.Error("a part of the file has the time of the whole")
	}

	v.setMtime("f")
	must(t, v.commit())
	crashed = v.afterCrash()
	if crashed.expect("f", data); crashed.stat("f").Mtime != chosenTime || v.stat("f").Mtime != chosenTime {
		t.Error("storing the data changed the time")
	}
}

func TestARenameCarriesTheDataWithIt(t *testing.T) {
	v := newVolume(t, chunkSizes{})
	v.put("target", []byte("old"))
	f := v.open("draft")
	defer f.Close()
	write(t, f, []byte("new"), 0)
	must(t, v.Rename(Root, "draft", Root, "target", 0))
	must(t, v.commit())
	v.afterCrash().expect("target", []byte("new"))
}

func TestACrashClearsOrphansAndReusesNoNumber(t *testing.T) {
	v := newVolume(t, chunkSizes{})
	v.put("open", noise(5, 100<<10))
	f := v.open("open")
	defer f.Close()
	must(t, v.SetXattr(f.node.ino, "user.a", []byte("b"), 0))
	v.delete("open")
	must(t, v.Sync())
	if v.gc(); v.status().UniqueBytes != 100<<10 {
		t.Error("an open file lost its chunks")
	}
	shown := v.create(Root, "uncommitted", TypeRegular)

	crashed := v.afterCrash()
	if next := crashed.create(Root, "next", TypeRegular); next <= shown {
		t.Errorf("inode %d follows %d", next, shown)
	}
	if crashed.gc(); crashed.status().StoredBytes != 0 {
		t.Errorf("%+v is left", crashed.status())
	}
}
