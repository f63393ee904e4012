package store

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
)

// The kernel serialises changes to a directory and refuses loops; other fronts do not.
func TestTreeStaysWholeUnderRacingChanges(t *testing.T) {
	v := newVolume(t, chunkSizes{})
	refusals := []error{ErrNotFound, ErrStale, ErrExists, ErrNotDir, ErrIsDir, ErrNotEmpty, ErrInvalid, ErrNotPermitted}
	var workers sync.WaitGroup
	for seed := range uint64(4) {
		workers.Go(func() {
			rng := rand.New(rand.NewPCG(seed, 10))
			name := func() string { return string("abc"[rng.IntN(3)]) }
			somewhere := func() Ino {
				at := Root
				for range rng.IntN(4) {
					if attr, err := v.Lookup(at, name()); err == nil {
						at = attr.Ino
					}
				}
				return at
			}
			for range 4000 {
				var err error
				switch rng.IntN(12) {
				case 0, 1, 2:
					_, err = v.Create(somewhere(), name(), Spec{Mode: []Mode{TypeDir, TypeDir, TypeRegular}[rng.IntN(3)]})
				case 3:
					_, err = v.Link(somewhere(), somewhere(), name())
				case 4, 5:
					err = v.Unlink(somewhere(), name())
				case 6:
					err = v.Rmdir(somewhere(), name())
				case 7:
					err = v.SetXattr(somewhere(), "user."+name(), nil, 0)
				case 8:
					if v.Forget(Ino(rng.Uint64N(v.changes.nextIno.Load()))); rng.IntN(50) == 0 {
						err = v.Sync()
					}
				default:
					err = v.Rename(somewhere(), name(), somewhere(), name(), RenameFlags(rng.IntN(5)))
				}
				if err != nil && !slices.ContainsFunc(refusals, func(refusal error) bool { return errors.Is(err, refusal) }) {
					t.Error(err)
				}
			}
		})
	}
	workers.Wait()
	if problems := v.afterCrash().problems(); len(problems) > 0 {
		t.Errorf("a commit caught an operation half done: %q", problems)
	}
}

func TestADirectoryCannotMoveIntoItself(t *testing.T) {
	v := newVolume(t, chunkSizes{})
	inner := v.create(v.create(Root, "outer", TypeDir), "inner", TypeDir)
	v.create(inner, "leaf", TypeDir)
	for _, err := range []error{
		v.Rename(Root, "outer", inner, "x", 0),
		v.Rename(Root, "outer", inner, "leaf", RenameExchange),
		v.Rename(inner, "leaf", Root, "outer", RenameExchange),
	} {
		if !errors.Is(err, ErrInvalid) {
			t.Errorf("got %v", err)
		}
	}
}

func TestAListingGoesOnFromAnyPosition(t *testing.T) {
	v := newVolume(t, chunkSizes{})
	for i := range 6 {
		v.create(Root, fmt.Sprint(i), TypeFIFO)
	}
	head, err := v.Entries(Root, 0, 2)
	must(t, errors.Join(err, v.Sync()))
	v.delete("1")
	v.delete("2")
	must(t, errors.Join(v.Rename(Root, "0", Root, "seen", 0), v.Rename(Root, "4", Root, "unseen", 0)))
	rest, err := v.Entries(Root, head[1].Position, 10)
	must(t, err)
	var names []string
	for _, e := range append(head, rest...) {
		names = append(names, e.Name)
	}
	if want := []string{"0", "1", "3", "unseen", "5"}; !slices.Equal(names, want) {
		t.Errorf("listed %q, want %q", names, want)
	}
}

func TestAConditionalRemovalSparesAFileThatHasChanged(t *testing.T) {
	v := newVolume(t, chunkSizes{})
	v.put("a", []byte("old"))
	seen := v.stat("a")
	v.put("a", []byte("new"))
	root := v.As(Owner{})
	if err := root.RemoveUnchanged(Root, "a", seen); !errors.Is(err, ErrChanged) {
		t.Errorf("removing a file that has changed gives %v", err)
	}
	v.expect("a", []byte("new"))
	must(t, root.RemoveUnchanged(Root, "a", v.stat("a")))
	if _, err := v.Lookup(Root, "a"); !errors.Is(err, ErrNotFound) {
		t.Errorf("after its removal the file gives %v", err)
	}
}
