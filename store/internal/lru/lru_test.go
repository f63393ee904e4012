package lru

import (
	"errors"
	"slices"
	"testing"
)

func TestEvictsTheOldestUnpinned(t *testing.T) {
	var evicted []int
	loads := 0
	cache := New[int](2, func(*int) int64 { return 1 }, func(value *int) { evicted = append(evicted, *value) })
	get := func(key int) *Item[int, int] {
		item, _ := cache.Get(key, func(item *Item[int, int]) error {
			item.Value = key
			loads++
			return nil
		})
		return item
	}
	pinned := get(0)
	for _, key := range []int{1, 2, 1, 3, 4} {
		cache.Release(get(key))
	}
	cache.Forget(0)
	if !slices.Equal(evicted, []int{2, 1}) || loads != 5 {
		t.Fatalf("evicted %v after %d loads", evicted, loads)
	}
	cache.Release(pinned)
	cache.Clear()
	if !slices.Equal(evicted, []int{2, 1, 0, 3, 4}) {
		t.Fatalf("evicted %v", evicted)
	}

	failure := errors.New("no")
	if _, err := cache.Get(9, func(*Item[int, int]) error { return failure }); !errors.Is(err, failure) || get(9).Value != 9 {
		t.Fatalf("a failed load gave %v, or was cached", err)
	}
}
