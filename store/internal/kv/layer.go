package kv

import (
	"strings"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"
)

// changeOverhead is the memory that a change takes beside its key and value.
const changeOverhead = 80

type pending struct {
	value []byte // nil: deleted
	fresh bool   // nothing lies beneath, so deleting it needs no tombstone
}

type changeSet = btree.Map[Key, pending]

// Layer collects changes in memory above a store, and reads through them.
// Changes that were frozen for a commit stay visible until it is done.
type Layer struct {
	base   Reader
	mu     sync.RWMutex
	active *changeSet
	frozen *changeSet
	bytes  atomic.Int64

	commits atomic.Uint64
	recent  recent
}

// NewLayer returns an empty layer above base.
func NewLayer(base Reader) *Layer {
	return &Layer{base: base, active: new(changeSet), frozen: new(changeSet)}
}

// Bytes is the memory taken by the changes since the last Freeze.
func (l *Layer) Bytes() int64 { return l.bytes.Load() }

// Set gives key a value, which must not be nil and must not change afterwards.
func (l *Layer) Set(key Key, value []byte) { l.put(key, pending{value: value}) }

// Insert is Set for a key that is known to have no value.
func (l *Layer) Insert(key Key, value []byte) { l.put(key, pending{value: value, fresh: true}) }

// Delete removes key.
func (l *Layer) Delete(key Key) { l.put(key, pending{}) }

func (l *Layer) put(key Key, next pending) {
	l.mu.Lock()
	defer l.mu.Unlock()
	old, replaced := l.active.Set(key, next)
	switch {
	case !replaced:
		l.bytes.Add(int64(changeOverhead + len(key) + len(next.value)))
		return
	case old.fresh && next.value == nil:
		l.active.Delete(key)
		l.bytes.Add(-int64(changeOverhead + len(key)))
	case old.fresh != next.fresh:
		l.active.Set(key, pending{value: next.value, fresh: old.fresh})
	}
	l.bytes.Add(int64(len(next.value) - len(old.value)))
}

// Peek looks only at the changes in memory. A deleted key has a nil value.
func (l *Layer) Peek(key Key) (value []byte, changed bool) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	p, changed := l.active.Get(key)
	if !changed {
		p, changed = l.frozen.Get(key)
	}
	return p.value, changed
}

// Get returns the value of key, which must not be changed, or ErrNotFound.
func (l *Layer) Get(key Key) ([]byte, error) {
	commits := l.commits.Load()
	value, changed := l.Peek(key)
	switch {
	case !changed:
		return l.getBase(key, commits)
	case value == nil:
		return nil, ErrNotFound
	}
	return value, nil
}

// List returns in order up to limit keys that start with prefix and are not
// below from, with their values.
func (l *Layer) List(prefix, from Key, limit int) ([]Change, error) {
	// Memory first: whatever leaves it meanwhile is in the store by then.
	changes := l.changesFrom(prefix, from, limit)
	var list []Change
	takeChange := func() {
		if changes[0].Value != nil {
			list = append(list, changes[0])
		}
		changes = changes[1:]
	}
	err := l.base.Scan(prefix, from, func(key, value []byte) bool {
		for len(changes) > 0 && changes[0].Key < Key(key) {
			takeChange()
		}
		if len(changes) > 0 && changes[0].Key == Key(key) {
			takeChange()
		} else {
			list = append(list, Change{Key(key), append([]byte{}, value...)})
		}
		return len(list) < limit
	})
	for len(changes) > 0 && len(list) < limit {
		takeChange()
	}
	return list[:min(len(list), limit)], err
}

// changesFrom merges both sets until it has limit changes that are no deletions.
func (l *Layer) changesFrom(prefix, from Key, limit int) []Change {
	l.mu.RLock()
	defer l.mu.RUnlock()
	var changes []Change
	newer, older := l.active.Iter(), l.frozen.Iter()
	hasNewer, hasOlder := newer.Seek(from), older.Seek(from)
	for limit > 0 && (hasNewer || hasOlder) {
		var next Change
		if hasNewer && (!hasOlder || newer.Key() <= older.Key()) {
			next = Change{newer.Key(), newer.Value().value}
			hasNewer = newer.Next()
		} else {
			next = Change{older.Key(), older.Value().value}
		}
		if hasOlder && older.Key() == next.Key {
			hasOlder = older.Next()
		}
		if !strings.HasPrefix(string(next.Key), string(prefix)) {
			break
		}
		changes = append(changes, next)
		if next.Value != nil {
			limit--
		}
	}
	return changes
}

// Freeze sets the changes so far aside for a commit, together with any that
// were frozen for a commit that did not happen.
func (l *Layer) Freeze() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.frozen.Len() == 0 {
		l.frozen = l.active
	} else {
		l.active.Scan(func(key Key, p pending) bool {
			l.frozen.Set(key, p)
			return true
		})
	}
	l.active = new(changeSet)
	l.bytes.Store(0)
}

// AppendFrozen appends the frozen changes to batch, in order. It must not
// overlap Freeze or Committed.
func (l *Layer) AppendFrozen(batch []Change) []Change {
	l.frozen.Scan(func(key Key, p pending) bool {
		batch = append(batch, Change{key, p.value})
		return true
	})
	return batch
}

// Committed drops the frozen changes, which the store now holds.
func (l *Layer) Committed() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.commits.Add(1)
	l.frozen = new(changeSet)
}
