package manifest

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/pack"
	"cdmifs/store/internal/wire"
)

type memory struct {
	pages map[pack.ID][]byte
	reads int
}

func (m *memory) Put(key chunks.Key, chunk []byte) error {
	m.pages[key.ID] = bytes.Clone(chunk)
	return nil
}

func (m *memory) View(key chunks.Key, use func([]byte)) error {
	if m.reads++; m.pages[key.ID] == nil {
		return wire.ErrCorrupt
	}
	use(m.pages[key.ID])
	return nil
}

// model is a manifest's names and values, with the names that are to be taken from it.
type model struct {
	values map[string][]byte
	names  []string
}

func (m *model) Peek() string {
	return append(m.names[:min(1, len(m.names)):min(1, len(m.names))], "")[0]
}

func (m *model) Take() (*Item, error) {
	name := m.names[0]
	if m.names = m.names[1:]; m.values[name] == nil {
		return nil, nil
	}
	return &Item{Name: name, Value: m.values[name], Size: 1}, nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func build(t *testing.T, p *Pages, old Ref, values map[string][]byte, names []string) Ref {
	b := p.NewBuilder(func(int64) error { return nil })
	must(t, b.Patch(old, &model{values, names}))
	ref, err := b.Finish()
	must(t, err)
	return ref
}

func TestPatchesGiveTheSamePagesAndDiffFindsThem(t *testing.T) {
	for seed, names := range []int{3, 40, 700, 6000} {
		rng, store := rand.New(rand.NewPCG(uint64(seed), 0)), &memory{pages: map[pack.ID][]byte{}}
		p, values, ref := NewPages(store, 1<<20), map[string][]byte{}, Ref{}
		for round := range 60 {
			before, edited := maps.Clone(values), map[string]bool{}
			for range 1 + rng.IntN([]int{names, 3, 3}[round%3]) {
				name := fmt.Sprint(rng.IntN(names))
				if values[name], edited[name] = bytes.Repeat([]byte{byte(round)}, 1+rng.IntN(2)*rng.IntN(2)*rng.IntN(9000)), true; rng.IntN(3) == 0 {
					delete(values, name)
				}
			}
			sorted := slices.Sorted(maps.Keys(values))
			next := build(t, p, ref, values, slices.Sorted(maps.Keys(edited)))
			if whole := build(t, p, Ref{}, values, sorted); next != whole || next.Items != int64(len(values)) {
				t.Fatalf("seed %d, round %d: patched %+v, built whole %+v", seed, round, next.Sum, whole.Sum)
			}
			var differing []string
			must(t, p.Diff(ref, next, nil, func(old, next *Item) error {
				if old == nil {
					old = next
				}
				differing = append(differing, old.Name)
				return nil
			}))
			maps.DeleteFunc(edited, func(name string, _ bool) bool { return bytes.Equal(before[name], values[name]) })
			if want := slices.Sorted(maps.Keys(edited)); !slices.Equal(differing, want) {
				t.Fatalf("seed %d, round %d: differing %q, want %q", seed, round, differing, want)
			}
			for number := 0; number < len(sorted); number += 1 + rng.IntN(50) {
				byName, at, err := p.Find(next, sorted[number])
				must(t, err)
				byNumber, _, err := p.At(next, at)
				if must(t, err); at != int64(number) || byNumber.Name != sorted[number] || !bytes.Equal(byName.Value, values[sorted[number]]) {
					t.Fatalf("seed %d, round %d: item %d is not found", seed, round, number)
				}
			}
			ref = next
		}
	}
}

func TestOneEditReadsAndWritesFewPages(t *testing.T) {
	store, values := &memory{pages: map[pack.ID][]byte{}}, map[string][]byte{}
	for i := range 50_000 {
		values[fmt.Sprint(i)] = []byte{1}
	}
	old := build(t, NewPages(store, 0), Ref{}, values, slices.Sorted(maps.Keys(values)))
	values["31234"], store.reads = []byte{2}, 0
	pages, p := len(store.pages), NewPages(store, 0)
	next := build(t, p, old, values, []string{"31234"})
	must(t, p.Diff(old, next, nil, func(_, _ *Item) error { return nil }))
	if added := len(store.pages) - pages; added > 8 || store.reads > 30 {
		t.Errorf("%d new pages and %d reads, among %d", added, store.reads, pages)
	}
}

func FuzzPage(f *testing.F) {
	item := Item{Name: "a", Value: []byte("b"), Linked: true, Children: Ref{Sum: Sum{Items: 2}}}
	f.Add(item.append([]byte{pageMark, 0}))
	f.Fuzz(func(t *testing.T, chunk []byte) {
		p, err := decodePage(chunk)
		again := []byte{pageMark, byte(p.level)}
		for i := range p.items {
			again = p.items[i].append(again)
		}
		if second, secondErr := decodePage(again); err == nil && (secondErr != nil || second.sum != p.sum) {
			t.Fatalf("%+v comes back as %+v, %v", p.sum, second.sum, secondErr)
		}
	})
}
