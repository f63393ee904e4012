package badgerkv

import (
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/dgraph-io/badger/v4"
)

// restAfter is how long after a commit Badger's background work is stopped.
const restAfter = 5 * time.Second

// Badger's compactors look for work every 50 ms, for ever. The one exported call
// that stops them and leaves reads going is the preparation of a bulk load. With
// anything in the memtable that call does nothing else, and cancelling undoes it.

// wake lets Badger write again. The caller holds s.writing.
func (s *Store) wake() {
	if s.resting != nil {
		s.resting.Cancel()
		s.resting = nil
	}
}

func (s *Store) rest() {
	s.writing.Lock()
	defer s.writing.Unlock()
	switch {
	case s.closed || s.resting != nil || s.broken != nil || s.witness.check() != nil:
		return
	case s.hasBacklog():
		s.restTimer.Reset(restAfter)
		return
	case !s.written && s.commitAt(s.finished+1, nil) != nil: // fills the memtable
		return
	}
	s.updateWitness()
	s.resting = s.db.NewStreamWriter()
	_ = s.resting.PrepareIncremental() // it refuses, with the compactors stopped
}

// hasBacklog reports whether a flush or a compaction is still to come.
func (s *Store) hasBacklog() bool {
	logs, _ := fs.Glob(os.DirFS(s.dir), "*.mem") // the pattern is sound
	return len(logs) > 1 || slices.ContainsFunc(s.db.Levels(), func(level badger.LevelInfo) bool { return level.Adjusted >= 1 })
}
