package badgerkv

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"cdmifs/store/internal/dirfd"
)

const witnessName = "WITNESS"

// witness is a file that holds a version that was once finished. A store that shows an older one has lost a table,
// and must not be taken for the truth.
//
// Nothing else writes the file. So it also shows when someone copies a store over this one, after which Badger would
// commit to files that have no name, or append to another store's.
type witness struct {
	path string

	mu       sync.Mutex
	watching bool
	// seen is the file as this process left it, or nil if there was none.
	seen fs.FileInfo
	// overwritten stays set, since the file that was replaced cannot be put back.
	overwritten error
}

// read returns zero if the file has not reached the disk whole.
func (w *witness) read() version {
	text, _ := os.ReadFile(w.path)
	witnessed, _ := strconv.ParseUint(string(text), 10, 64)
	return witnessed
}

// watch gives the file a time that no copy of it has, not even to the second, so that rsync does not pass it over.
func (w *witness) watch() {
	w.mu.Lock()
	defer w.mu.Unlock()
	_ = os.Chtimes(w.path, time.Time{}, time.Now().Add(-time.Hour)) // A new store has no such file.
	w.watching = true
	w.seen, _ = os.Stat(w.path)
}

func (w *witness) write(finished version) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.checkLocked() != nil {
		return
	}
	_ = os.WriteFile(w.path, strconv.AppendUint(nil, finished, 10), 0o600) // A torn file only says less.
	w.seen, _ = os.Stat(w.path)
}

func (w *witness) check() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.checkLocked()
}

func (w *witness) checkLocked() error {
	if !w.watching || w.overwritten != nil {
		return w.overwritten
	}
	now, err := os.Stat(w.path)
	if err != nil { // Losing the file alone does no harm.
		return nil
	}
	if w.seen == nil || !os.SameFile(w.seen, now) || !w.seen.ModTime().Equal(now.ModTime()) {
		w.overwritten = fmt.Errorf("%q was overwritten while it was in use, as by restoring a copy; "+
			"unmount the volume, and then restore the copy again", dirfd.Spell(filepath.Dir(w.path)))
	}
	return w.overwritten
}

// CheckNotOverwritten fails once someone has copied a store over this one. The store then writes nothing more.
func (s *Store) CheckNotOverwritten() error { return s.witness.check() }
