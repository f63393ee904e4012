package pgkv

import (
	"context"
	"sync"
)

const (
	// hasItsKeys is a condition on cdmifs_state. A restore fills each table in one step, in either order, and a
	// finished volume always has keys. The ordering makes the server use the index.
	hasItsKeys = "(config IS NULL OR (SELECT key FROM cdmifs_keys ORDER BY key LIMIT 1) IS NOT NULL)"
	// isOurVolume is a condition on cdmifs_state, whose first argument is Store.volume.
	isOurVolume = "$1::TEXT IN (volume, '') AND " + hasItsKeys
)

// state identifies a commit. The count alone does not: after a restore it goes back, and then rises again.
type state struct{ commits, token, epoch int64 }

func (s *Store) readState(ctx context.Context) (now state, err error) {
	const statement = "SELECT commits, token, epoch FROM cdmifs_state WHERE " + isOurVolume
	err = s.queryRow(ctx, []any{&now.commits, &now.token, &now.epoch}, statement, s.volume)
	return now, err
}

// follower is what a store that only reads knows of the writer's commits.
type follower struct {
	// changed is nil unless the store follows.
	changed func(diverged bool)

	mu   sync.Mutex
	seen state
}

func (f *follower) latest() state {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.seen
}

// Follow has changed called whenever a store that only reads finds the database in another state. Diverged means that
// this may not have grown out of the previous state. Changed must not use the store.
func (s *Store) Follow(changed func(diverged bool)) {
	s.follower.changed = changed
	s.inService.Store(true)
	s.running.Go(func() {
		for s.rest(beatEvery / 2) {
			_ = s.Refresh() // the watch tells of an outage
		}
	})
}

// Refresh makes later reads see every commit so far.
func (s *Store) Refresh() error {
	before := s.follower.latest()
	var now state
	err := s.do(0, func(ctx context.Context) (err error) {
		now, err = s.readState(ctx)
		return err
	})
	if err == nil {
		s.observe(before, now)
	}
	return err
}

// observe takes the state that a query has found, and reports whether that is the latest. Before is the latest from
// when the query began. If that still stands, the query has the later word, even with a lower count. Otherwise it may
// just have been overtaken.
func (s *Store) observe(before, now state) bool {
	f := &s.follower
	f.mu.Lock()
	defer f.mu.Unlock()
	if now == f.seen {
		return true
	}
	if f.seen != before && now.commits <= f.seen.commits {
		return false
	}
	// A restore shows in the count, or else in the lease, since no writer lives through one.
	diverged := now.commits <= f.seen.commits || now.epoch != f.seen.epoch
	f.seen = now
	s.restart(diverged)
	return true
}

// Forget makes a store that follows ask the server again for all that it reads.
func (s *Store) Forget() {
	s.follower.mu.Lock()
	defer s.follower.mu.Unlock()
	s.restart(false)
}

// restart is called with follower.mu held.
func (s *Store) restart(diverged bool) {
	s.known.restart(s.follower.seen.commits, func() {
		if s.follower.changed != nil {
			s.follower.changed(diverged)
		}
	})
}
