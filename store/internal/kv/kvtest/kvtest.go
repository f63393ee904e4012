// Package kvtest is the suite that every key-value back end must pass.
package kvtest

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"cdmifs/store/internal/kv"
)

// Opener opens the same store each time that it is called.
type Opener func() kv.Store

// Run tests a back end. Each call of fresh stands for a new, empty store.
func Run(t *testing.T, fresh func(*testing.T) Opener) {
	t.Run("follows a model, through reopening", func(t *testing.T) { followsModel(t, fresh(t)) })
	t.Run("a view stays put", func(t *testing.T) { viewStays(t, fresh(t)) })
	t.Run("reads go on in a compaction", func(t *testing.T) { readsInCompaction(t, fresh(t)) })
	t.Run("a commit has no size limit", func(t *testing.T) { hugeCommit(t, fresh(t)) })
}

// Model is what a store should hold.
type Model map[kv.Key][]byte

// RandomChange picks one of a few keys, which share prefixes, and applies the change to m.
func (m Model) RandomChange(rng *rand.Rand) kv.Change {
	change := kv.Change{Key: kv.Key([]byte{"abc"[rng.IntN(3)], "\x00m\xff"[rng.IntN(3)], byte(rng.IntN(8))}[:1+rng.IntN(3)])}
	if rng.IntN(3) == 0 {
		delete(m, change.Key)
		return change
	}
	change.Value = bytes.Repeat([]byte{byte(rng.Uint32())}, rng.IntN(3))
	m[change.Key] = change.Value
	return change
}

// List is what a scan should give.
func (m Model) List(prefix, from kv.Key) (list []kv.Change) {
	for _, key := range slices.Sorted(maps.Keys(m)) {
		if strings.HasPrefix(string(key), string(prefix)) && key >= from {
			list = append(list, kv.Change{Key: key, Value: m[key]})
		}
	}
	return list
}

// Same compares two lists of keys and values.
func Same(a, b []kv.Change) bool {
	return slices.EqualFunc(a, b, func(x, y kv.Change) bool { return x.Key == y.Key && bytes.Equal(x.Value, y.Value) })
}

// Require fails the test unless r holds exactly the model.
func (m Model) Require(t *testing.T, r kv.Reader) {
	t.Helper()
	for _, prefix := range []kv.Key{"a", "b", "c", "a\xff", "b\x00"} {
		for _, from := range []kv.Key{prefix, prefix + "m"} {
			var got []kv.Change
			must(t, r.Scan(prefix, from, func(key, value []byte) bool {
				got = append(got, kv.Change{Key: kv.Key(key), Value: bytes.Clone(value)})
				return true
			}))
			if want := m.List(prefix, from); !Same(got, want) {
				t.Fatalf("scan of %q from %q gave %d keys, want %d, or other values", prefix, from, len(got), len(want))
			}
		}
		value, err := r.Get(prefix)
		if want, found := m[prefix]; found == errors.Is(err, kv.ErrNotFound) || !bytes.Equal(value, want) || found != (value != nil) {
			t.Fatalf("get %q gave %q, %v; want %q, found %v", prefix, value, err, want, found)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func compact(store kv.Store) error {
	done, err := store.Compact()
	if err == nil && !done {
		return errors.New("the store declines to compact")
	}
	return err
}

func commitSome(t *testing.T, store kv.Store, m Model, rng *rand.Rand) {
	t.Helper()
	changes := map[kv.Key]kv.Change{}
	for range 20 {
		change := m.RandomChange(rng)
		changes[change.Key] = change
	}
	must(t, store.Commit(slices.Collect(maps.Values(changes))))
}

func followsModel(t *testing.T, open Opener) {
	m, rng := Model{}, rand.New(rand.NewPCG(1, 2))
	for range 4 {
		store := open()
		for range 10 {
			m.Require(t, store)
			commitSome(t, store, m, rng)
			if rng.IntN(10) == 0 {
				must(t, compact(store))
			}
		}
		must(t, errors.Join(store.Verify(), store.Close()))
	}
}

func viewStays(t *testing.T, open Opener) {
	store, m, rng := open(), Model{}, rand.New(rand.NewPCG(3, 4))
	commitSome(t, store, m, rng)
	view, err := store.View()
	must(t, err)
	then := maps.Clone(m)
	for range 5 {
		commitSome(t, store, m, rng)
		must(t, compact(store))
	}
	then.Require(t, view)
	m.Require(t, store)
	view.Close()
	must(t, store.Close())
}

func readsInCompaction(t *testing.T, open Opener) {
	store, m, rng := open(), Model{}, rand.New(rand.NewPCG(5, 6))
	for range 3 {
		commitSome(t, store, m, rng)
		compacted := make(chan error, 1)
		go func() { compacted <- compact(store) }()
		for len(compacted) == 0 {
			m.Require(t, store)
		}
		must(t, <-compacted)
	}
	must(t, store.Close())
}

func hugeCommit(t *testing.T, open Opener) {
	store, m := open(), Model{}
	for i := range 400 {
		m[kv.Key(fmt.Sprint("a", i))] = bytes.Repeat([]byte{byte(i)}, 64<<10)
	}
	must(t, errors.Join(store.Commit(m.List("a", "a")), store.Close()))
	store = open()
	m.Require(t, store)
	must(t, store.Close())
}
