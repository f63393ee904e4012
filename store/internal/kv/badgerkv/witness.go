package badgerkv

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"

	"cdmifs/store/internal/dirfd"
)

const witnessName = "WITNESS"

// witness is a file that holds a version that was once finished. A store that shows an older one has lost a table,
// and must not be taken for the truth.
//
// Nothing else writes the file. So it also shows when someone copies a store over this one, after which Badger would
// commit to files that have no name, or append to another store's. While the store is writable the number has a
// leading zero, and so differs from that of a copy which was made before.
type witness struct {
	path string

	mu sync.Mutex
	// file is nil unless the store is watched. Holding it keeps its inode number, even on FUSE.
	file *os.File
	// text is what this process has left in the file.
	text string
	// overwritten stays set, since the files that were replaced cannot be put back.
	overwritten error
}

// read returns zero if the file has not reached the disk whole.
func (w *witness) read() version {
	text, _ := os.ReadFile(w.path)
	witnessed, _ := strconv.ParseUint(string(text), 10, 64)
	return witnessed
}

// write records a version, and watches the file from then on.
func (w *witness) write(finished version) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.replaceLocked(fmt.Sprintf("0%d", finished))
}

// close ends the watch, if there is one.
func (w *witness) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.file != nil {
		w.replaceLocked(strconv.FormatUint(w.read(), 10))
		w.releaseLocked()
	}
}

func (w *witness) releaseLocked() {
	if w.file != nil {
		_ = w.file.Close() // A torn file only says less.
		w.file = nil
	}
}

// replaceLocked opens the file anew, since it may have been deleted. A store works without it.
func (w *witness) replaceLocked(text string) {
	if w.checkLocked() != nil {
		return
	}
	file, err := os.OpenFile(w.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return
	}
	w.releaseLocked()
	written, _ := file.WriteString(text) // A torn file only says less.
	w.file = file
	w.text = text[:written]
}

func (w *witness) check() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.checkLocked()
}

func (w *witness) checkLocked() error {
	if w.file != nil && w.overwritten == nil && w.isForeignLocked() {
		w.overwritten = fmt.Errorf("%q was overwritten while it was in use, as by restoring a copy; "+
			"unmount the volume, and then restore the copy again", dirfd.Spell(filepath.Dir(w.path)))
	}
	return w.overwritten
}

// isForeignLocked needs proof. A file that is gone, empty or unreadable gives none.
func (w *witness) isForeignLocked() bool {
	text, err := os.ReadFile(w.path)
	if err != nil || len(text) == 0 {
		return false
	}
	if string(text) != w.text {
		return true
	}
	ours, oursErr := w.file.Stat()
	named, namedErr := os.Stat(w.path)
	return oursErr == nil && namedErr == nil && !os.SameFile(ours, named)
}

// CheckNotOverwritten fails once someone has copied a store over this one. The store then writes nothing more.
func (s *Store) CheckNotOverwritten() error { return s.witness.check() }
