// Package blobtest is the suite that every blob back end must pass.
package blobtest

import (
	"errors"
	"maps"
	"math/rand/v2"
	"testing"

	"cdmifs/store/internal/blob"
)

// Run tests a back end, which must be empty.
func Run(t *testing.T, store blob.Store) {
	const id, other blob.ID = 0x00ab, 0xfe00000000000001
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	expect := func(off int64, want string, wantErr error) {
		t.Helper()
		for _, read := range []func(blob.ID, []byte, int64) error{store.ReadAt, store.ReadOnce, store.Reread} {
			got := make([]byte, len(want))
			if err := read(id, got, off); !errors.Is(err, wantErr) || (err == nil && string(got) != want) {
				t.Fatalf("at %d: got %.40q, %v; want %.40q, %v", off, got, err, want, wantErr)
			}
		}
	}
	expectList := func(want map[blob.ID]int64) {
		t.Helper()
		got := map[blob.ID]int64{}
		if must(store.List(func(id blob.ID, size int64) { got[id] = size })); !maps.Equal(got, want) {
			t.Fatalf("listed %v, want %v", got, want)
		}
	}

	expect(0, "x", blob.ErrMissing)
	w, err := store.Create(id)
	must(err)
	must(w.Append([]byte("one "), nil, []byte("two")))
	expect(2, "e tw", nil) // before any sync
	must(errors.Join(w.Sync(), w.Append([]byte(" three")), w.Seal()))
	expect(0, "one two three", nil)
	must(store.Stage(id, 4, 9))
	expect(4, "two three", nil)
	expect(8, "three!", blob.ErrMissing)
	must(store.Settle())
	expect(0, "one two three", nil)
	expect(8, "three!", blob.ErrMissing)
	expect(1<<21, "x", blob.ErrMissing)
	if size, err := store.Size(id); size != 13 || err != nil {
		t.Fatalf("size is %d, %v", size, err)
	}

	w, err = store.Create(other)
	must(err)
	must(errors.Join(w.Append([]byte("x")), w.Seal()))
	expectList(map[blob.ID]int64{id: 13, other: 1})
	end, err := store.BeginRemoving()
	must(errors.Join(err, store.Remove(id), store.Remove(id)))
	end()
	expect(0, "o", blob.ErrMissing)
	if _, err := store.Size(id); !errors.Is(err, blob.ErrMissing) {
		t.Fatalf("the size of a removed blob gave %v", err)
	}
	expectList(map[blob.ID]int64{other: 1})

	large, random := make([]byte, 11<<20+5), rand.NewChaCha8([32]byte{})
	_, _ = random.Read(large) // never fails
	w, err = store.Create(id)
	must(err)
	must(errors.Join(w.Append(large), w.Seal(), store.Settle()))
	for range 30 {
		off := random.Uint64() % uint64(len(large))
		expect(int64(off), string(large[off:min(uint64(len(large)), off+1+random.Uint64()%(3<<20))]), nil)
	}
	must(store.Close())
}
