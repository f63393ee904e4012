package store

import (
	"bytes"
	"context"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"cdmifs/store/internal/filemap"
)

// tinyChunks make deep maps out of little data.
var tinyChunks = chunkSizes{Min: 64, Bits: 6, Max: 512}

// testVolume is a volume that ends its test with a full check.
type testVolume struct {
	*Volume
	Actor
	t *testing.T
	// damaged says that the test looks at the check's findings itself.
	damaged bool
	shut    bool
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newVolume(t *testing.T, sizes chunkSizes) *testVolume {
	t.Helper()
	v, err := Open(filepath.Join(t.TempDir(), "store"), Options{Create: true, chunks: sizes, Memory: MinMemory})
	must(t, err)
	tv := &testVolume{Volume: v, Actor: v.Checked(Owner{}), t: t}
	t.Cleanup(func() {
		if tv.shut {
			return
		}
		if !tv.damaged && !t.Failed() {
			tv.reopen()
			if problems := tv.problems(); len(problems) > 0 {
				t.Errorf("the check found %q", problems)
			}
		}
		if err := tv.Close(); err != nil && !tv.damaged {
			t.Error(err)
		}
	})
	return tv
}

func (v *testVolume) problems() (found []Problem) {
	v.t.Helper()
	_, err := v.Check(context.WithoutCancel(v.t.Context()), CheckOptions{ReadData: true, Report: func(p Problem) { found = append(found, p) }})
	must(v.t, err)
	return found
}

// closed runs change while the volume is closed.
func (v *testVolume) closed(change func()) {
	v.t.Helper()
	v.shut = true
	must(v.t, v.Close())
	change()
	reopened, err := Open(v.dir, v.opts)
	must(v.t, err)
	v.shut = false
	v.Volume, v.Actor = reopened, reopened.Checked(Owner{})
}

func (v *testVolume) reopen() { v.closed(func() {}) }

// afterCrash returns a copy of the volume as a crash would leave it now.
func (v *testVolume) afterCrash() *testVolume {
	v.t.Helper()
	copied := newVolume(v.t, chunkSizes{})
	copied.closed(func() {
		v.committing.Lock()
		defer v.committing.Unlock()
		for _, name := range []string{packsName, metaName, rootsName} {
			must(v.t, os.RemoveAll(filepath.Join(copied.dir, name)))
			must(v.t, os.CopyFS(filepath.Join(copied.dir, name), os.DirFS(filepath.Join(v.dir, name))))
		}
		config, err := os.ReadFile(filepath.Join(v.dir, configName))
		must(v.t, err)
		must(v.t, os.WriteFile(filepath.Join(copied.dir, configName), config, 0o600))
	})
	return copied
}

func (v *testVolume) create(dir Ino, name string, mode Mode) Ino {
	v.t.Helper()
	attr, err := v.Create(dir, name, Spec{Mode: mode})
	must(v.t, err)
	return attr.Ino
}

func (v *testVolume) stat(name string) Attr {
	v.t.Helper()
	attr, err := v.Lookup(Root, name)
	must(v.t, err)
	return attr
}

// open opens a file of the root for writing, and makes it if need be.
func (v *testVolume) open(name string) *File {
	v.t.Helper()
	attr, err := v.Lookup(Root, name)
	if err != nil {
		attr.Ino = v.create(Root, name, TypeRegular|0o644)
	}
	f, err := v.OpenFile(attr.Ino, true)
	must(v.t, err)
	return f
}

func write(t testing.TB, f *File, data []byte, off int64) {
	t.Helper()
	_, err := f.WriteAt(data, off, 0)
	must(t, err)
}

func (v *testVolume) put(name string, data []byte) {
	v.t.Helper()
	f := v.open(name)
	defer f.Close()
	write(v.t, f, data, 0)
	must(v.t, f.Flush())
}

func (v *testVolume) read(name string) ([]byte, error) {
	f := v.open(name)
	defer f.Close()
	data := make([]byte, v.stat(name).Size+1)
	n, err := f.ReadAt(data, 0)
	return data[:n], err
}

func (v *testVolume) expect(name string, want []byte) {
	v.t.Helper()
	if got, err := v.read(name); err != nil || !bytes.Equal(got, want) {
		v.t.Fatalf("%s: read %d bytes, %v; want %d, or other bytes", name, len(got), err, len(want))
	}
}

func (v *testVolume) delete(name string) {
	v.t.Helper()
	ino := v.stat(name).Ino
	must(v.t, v.Unlink(Root, name))
	v.Forget(ino)
}

func (v *testVolume) status() Status {
	v.t.Helper()
	status, err := v.Status()
	must(v.t, err)
	return status
}

func (v *testVolume) gc() Collected {
	v.t.Helper()
	collected, err := v.Collect(v.t.Context(), true, nil)
	must(v.t, err)
	return collected
}

// layout returns a file's map and its extents.
func (v *testVolume) layout(name string) (m filemap.Map, extents []filemap.Extent) {
	v.t.Helper()
	f := v.open(name)
	defer f.Close()
	must(v.t, f.Flush())
	f.node.mu.Lock()
	m = f.node.content
	f.node.mu.Unlock()
	must(v.t, v.pages.Extents(m, 0, math.MaxInt64, func(e filemap.Extent) bool {
		extents = append(extents, e)
		return true
	}))
	return m, extents
}

func noise(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return data
}
