package badgerkv

import (
	"fmt"

	"cdmifs/store/internal/dirfd"
	"cdmifs/store/internal/kv"
)

// compactKey exists only to be dropped. DropPrefix is Badger's one call that flushes the log and compacts level 0 of
// an open database, and it does nothing unless a key has the prefix.
const compactKey kv.Key = "\x00compact"

// Compact implements kv.Store. Badger keeps every version of a key until level 0 has five tables, which with the log
// is 72 MiB. Reads wait while it runs.
func (s *Store) Compact() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := s.commitLocked([]kv.Change{{Key: compactKey, Value: []byte{}}}); err != nil {
		return err
	}
	if err := s.db.DropPrefix(keyBytes(compactKey)); err != nil {
		s.broken = fmt.Errorf("compact metadata: %w", dirfd.Explain(err))
		return s.broken
	}
	return s.commitLocked(nil) // A rest needs something in the memtable.
}
