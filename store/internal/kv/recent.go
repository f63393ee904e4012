package kv

import (
	"bytes"
	"errors"
	"hash/maphash"
	"sync"
)

// recent is a small cache of what the store held after so many commits. It spares
// the look-up of a name that was just found absent, and of keys that were fetched together.
type recent [8192]recentKey

type recentKey struct {
	mu      sync.Mutex
	key     Key
	value   []byte // nil: absent
	commits uint64
}

// mostRecentValue keeps the cache small.
const mostRecentValue = 512

var recentSeed = maphash.MakeSeed()

func (r *recent) slot(key Key) *recentKey {
	return &r[maphash.String(recentSeed, string(key))%uint64(len(r))]
}

func (r *recent) put(key Key, value []byte, commits uint64) {
	slot := r.slot(key)
	slot.mu.Lock()
	defer slot.mu.Unlock()
	slot.key, slot.value, slot.commits = key, value, commits
}

// getBase reads a key that the layer did not hold after so many commits.
func (l *Layer) getBase(key Key, commits uint64) (value []byte, err error) {
	slot := l.recent.slot(key)
	slot.mu.Lock()
	value, known := slot.value, slot.key == key && slot.commits == commits && commits == l.commits.Load()
	slot.mu.Unlock()
	switch {
	case known && value == nil:
		return nil, ErrNotFound
	case known:
		return value, nil
	}
	if value, err = l.base.Get(key); errors.Is(err, ErrNotFound) {
		l.recent.put(key, nil, commits)
	}
	return value, err
}

// Warm fetches in one pass up to limit keys that start with prefix, from from on,
// which are about to be read one by one.
func (l *Layer) Warm(prefix, from Key, limit int) {
	commits := l.commits.Load()
	_ = l.base.Scan(prefix, from, func(key, value []byte) bool { // the reads will meet any fault
		if len(value) > 0 && len(value) <= mostRecentValue {
			l.recent.put(Key(key), bytes.Clone(value), commits)
		}
		limit--
		return limit > 0
	})
}
