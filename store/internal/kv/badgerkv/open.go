package badgerkv

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"cdmifs/store/internal/dirfd"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/wire"
)

const (
	// Larger metadata would delay a mount, and is left to each collection and check.
	mostVerifiedAtOpen = 256 << 20

	blockCache, indexCache = 8 << 20, 32 << 20
)

// ErrNeedsRecovery means that a store was not closed, so even reading it takes a write.
var ErrNeedsRecovery = errors.New("the metadata was not closed properly")

// Mode says how much opening may change.
type Mode uint8

// The modes. Only Writable compacts, which would drop a damaged table's keys for good.
const (
	Writable Mode = iota
	// Recovered is for reading, and first flushes the log that a crash left.
	Recovered
	// Frozen writes nothing.
	Frozen
)

// Exists reports whether dir holds a store. One that cannot be looked at counts, and Open says what is wrong.
func Exists(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, badger.ManifestFilename))
	return !errors.Is(err, os.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR)
}

// Open opens the store in the directory dir, or makes one there. The caller keeps other processes out. With no key it is not encrypted.
// A damaged store opens only for reading, and Damage then says so.
func Open(dir string, mode Mode, key []byte, log *slog.Logger) (*Store, error) {
	if mode == Writable && Exists(dir) {
		s, err := Open(dir, Frozen, key, log)
		if errors.Is(err, ErrNeedsRecovery) {
			s, err = Open(dir, Recovered, key, log)
		}
		if err != nil {
			return nil, err
		}
		if err := errors.Join(s.damage, s.close()); err != nil {
			return nil, err
		}
	}
	// Badger deletes tables by their paths, which must never lead into another store.
	held, err := dirfd.Open(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{dir: held.Path(), held: held, logger: newLogger(log), viewed: map[version]int{}}
	s.witness.path = filepath.Join(s.dir, witnessName)
	db, err := openBadger(s.dir, mode, key, s.logger)
	if err != nil {
		err = dirfd.Explain(err)
		return nil, errors.Join(err, held.Close())
	}
	s.reader = reader{db, math.MaxUint64}
	if mode == Writable {
		s.witness.write(s.witness.read())
	}
	s.writing.Lock()
	s.restTimer = time.AfterFunc(restAfter, s.rest)
	if err = s.findFinished(); err == nil && mode == Writable {
		err = s.undoUnfinished()
	} else if err == nil {
		s.inspect()
	}
	if s.writing.Unlock(); err != nil {
		return nil, errors.Join(fmt.Errorf("open metadata: %w", err), s.Close())
	}
	return s, nil
}

func openBadger(dir string, mode Mode, key []byte, log logger) (*badger.DB, error) {
	logs, err := findLogs(dir, mode != Frozen)
	if err != nil {
		return nil, err
	} else if mode == Frozen && logs {
		return nil, ErrNeedsRecovery
	}
	opts := badger.DefaultOptions(dir).
		WithReadOnly(mode == Frozen).
		WithLogger(log).
		WithSyncWrites(true).
		WithDetectConflicts(false).
		WithMetricsEnabled(false).
		WithMemTableSize(MemTableSize).
		WithNumMemtables(1).
		WithNumCompactors(2).
		WithValueLogFileSize(1 << 20). // unused: every value is below the threshold
		WithCompression(options.None). // fingerprints do not compress
		WithBlockCacheSize(0).         // plain blocks are read from the page cache
		WithChecksumVerificationMode(options.OnBlockRead)
	if key != nil { // what is decrypted is worth keeping
		opts = opts.WithEncryptionKey(key).WithBlockCacheSize(blockCache).WithIndexCacheSize(indexCache)
	}
	if mode != Writable {
		opts = opts.WithNumCompactors(0).WithNumLevelZeroTablesStall(math.MaxInt32)
		if err := checkTables(dir, &opts); err != nil {
			return nil, err
		}
	}
	db, err := badger.OpenManaged(opts)
	if mode == Frozen && errors.Is(err, badger.ErrTruncateNeeded) {
		return nil, ErrNeedsRecovery
	} else if err != nil {
		return nil, fmt.Errorf("open metadata: %w", err)
	}
	return db, nil
}

// findLogs reports whether a crash left logs. It can remove the empty ones that a
// kill leaves while Badger makes or deletes one, and which Badger refuses to open.
func findLogs(dir string, removeEmpty bool) (found bool, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		ext := filepath.Ext(entry.Name())
		if ext != ".mem" && ext != ".vlog" {
			continue
		}
		info, statErr := entry.Info()
		empty := statErr == nil && info.Size() == 0
		if found = found || empty || ext == ".mem"; empty && removeEmpty {
			err = errors.Join(err, os.Remove(filepath.Join(dir, entry.Name())))
		}
	}
	return found, err
}

func (s *Store) findFinished() error {
	switch record, err := s.Get(finishedKey); {
	case err == nil && len(record) == 8:
		s.finished = binary.BigEndian.Uint64(record)
	case err == nil:
		return wire.ErrCorrupt
	case !errors.Is(err, kv.ErrNotFound):
		return err
	}
	return nil
}

// inspect looks for damage in a store that is only read.
func (s *Store) inspect() {
	s.broken = badger.ErrReadOnlyTxn
	// A damaged table hides keys, and a hidden marker must not undo good commits.
	if s.db.MaxVersion() != s.finished || s.Size() <= mostVerifiedAtOpen {
		s.damage = s.Verify()
	}
	if witnessed := s.witness.read(); s.damage == nil && witnessed > s.finished {
		s.damage = fmt.Errorf("%w: %q holds commit %d, but once held %d", wire.ErrCorrupt, dirfd.Spell(s.dir), s.finished, witnessed)
	}
	if s.damage != nil {
		s.finished = s.db.MaxVersion() // all that is left
	}
	s.at = s.finished
}

// Damage says what opening found.
func (s *Store) Damage() error { return s.damage }

func (s *Store) updateWitness() {
	if s.written {
		s.witness.write(s.finished)
	}
}
