// Package lru keeps loaded values within a budget of bytes. A value is loaded
// once however many ask for it, and never leaves while it is pinned.
package lru

import "sync"

// Item is a cached value. It is pinned from Get or Pin until Release.
type Item[K comparable, V any] struct {
	Value V

	key          K
	pins         int
	weight       int64
	dropped      bool
	newer, older *Item[K, V]
	loading      sync.WaitGroup
	err          error
}

// Cache evicts the unpinned items that were used longest ago.
type Cache[K comparable, V any] struct {
	mu     sync.Mutex
	items  map[K]*Item[K, V]
	ring   Item[K, V] // of unpinned items: ring.older is the newest
	used   int64      // by unpinned items
	budget int64
	weigh  func(*V) int64
	evict  func(*V)

	hits, misses int64
}

// New returns an empty cache. It calls weigh and evict, which may be nil, only
// on values that nobody holds.
func New[K comparable, V any](budget int64, weigh func(*V) int64, evict func(*V)) *Cache[K, V] {
	c := &Cache[K, V]{items: map[K]*Item[K, V]{}, budget: budget, weigh: weigh, evict: evict}
	c.ring.newer, c.ring.older = &c.ring, &c.ring
	return c
}

// Get pins the item of key, calling load if it is absent. Errors are not cached.
func (c *Cache[K, V]) Get(key K, load func(*Item[K, V]) error) (*Item[K, V], error) {
	c.mu.Lock()
	item, found := c.items[key]
	if found {
		if item.pins == 0 {
			c.unlink(item)
		}
		item.pins++
		c.hits++
		c.mu.Unlock()
		item.loading.Wait()
	} else {
		item = &Item[K, V]{key: key, pins: 1}
		item.loading.Add(1)
		c.items[key] = item
		c.misses++
		c.mu.Unlock()
		if item.err = load(item); item.err != nil {
			c.Drop(item)
		}
		item.loading.Done()
	}
	if item.err != nil {
		return nil, item.err
	}
	return item, nil
}

// Use returns the weight of the unpinned items, and how often Get has found and has loaded one.
func (c *Cache[K, V]) Use() (weight, hits, misses int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.used, c.hits, c.misses
}

// Has reports whether key is cached now.
func (c *Cache[K, V]) Has(key K) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.items[key] != nil
}

// Pin adds a pin to an item that the caller already holds.
func (c *Cache[K, V]) Pin(item *Item[K, V]) {
	c.mu.Lock()
	item.pins++
	c.mu.Unlock()
}

// Drop hides a pinned item from Get. Its last Release evicts it.
func (c *Cache[K, V]) Drop(item *Item[K, V]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !item.dropped {
		item.dropped = true
		delete(c.items, item.key)
	}
}

// Release removes one pin.
func (c *Cache[K, V]) Release(item *Item[K, V]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if item.pins--; item.pins > 0 {
		return
	}
	if item.dropped {
		c.discard(item)
		return
	}
	item.weight = c.weigh(&item.Value)
	item.newer, item.older = &c.ring, c.ring.older
	item.newer.older, item.older.newer = item, item
	c.used += item.weight
	c.shrink(c.budget)
}

// Forget evicts the item of key, at once or at its last Release.
func (c *Cache[K, V]) Forget(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	item, found := c.items[key]
	if !found {
		return
	}
	item.dropped = true
	delete(c.items, key)
	if item.pins == 0 {
		c.unlink(item)
		c.discard(item)
	}
}

// Clear evicts every unpinned item.
func (c *Cache[K, V]) Clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.shrink(-1)
}

func (c *Cache[K, V]) shrink(budget int64) {
	for c.used > budget && c.ring.newer != &c.ring {
		oldest := c.ring.newer
		c.unlink(oldest)
		delete(c.items, oldest.key)
		c.discard(oldest)
	}
}

func (c *Cache[K, V]) unlink(item *Item[K, V]) {
	item.newer.older, item.older.newer = item.older, item.newer
	item.newer, item.older = nil, nil
	c.used -= item.weight
}

func (c *Cache[K, V]) discard(item *Item[K, V]) {
	if c.evict != nil {
		c.evict(&item.Value)
	}
}
