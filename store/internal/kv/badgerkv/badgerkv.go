// Package badgerkv keeps a volume's metadata in Badger, in a local directory.
//
// It runs Badger in managed mode, where every commit is one version: reads
// then never wait for a commit's sync, and a commit may exceed Badger's
// transaction limit, because a version that was cut short is undone on opening.
package badgerkv

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"github.com/dgraph-io/badger/v4"

	"cdmifs/store/internal/dirfd"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/wire"
)

// MemTableSize is the most that Badger writes when it flushes its log to a table.
const MemTableSize = 12 << 20

// finishedKey holds the newest version that was written whole.
const finishedKey kv.Key = "\x00version"

type version = uint64

// Store implements kv.Store.
type Store struct {
	reader
	// dir leads to the directory that was opened, which held keeps open.
	dir     string
	held    *dirfd.Dir
	logger  logger
	damage  error
	witness witness

	writing sync.Mutex
	// broken leaves the store good only for reading: it was opened so, or a commit failed.
	broken          error
	written, closed bool
	resting         *badger.StreamWriter
	restTimer       *time.Timer

	mu       sync.Mutex
	finished version
	viewed   map[version]int
}

// undoUnfinished writes the old value over every key of an unfinished version.
// Nothing was discarded since the finished one, so it can be cut short itself.
func (s *Store) undoUnfinished() error {
	newest := s.db.MaxVersion()
	if newest == s.finished {
		return nil
	}
	var undo []kv.Change
	txn := s.db.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()
	it := txn.NewIterator(badger.IteratorOptions{AllVersions: true, SinceTs: s.finished})
	defer it.Close()
	for it.Rewind(); it.Valid(); it.Next() {
		key := kv.Key(it.Item().Key())
		if len(undo) > 0 && undo[len(undo)-1].Key == key {
			continue
		}
		old, err := reader{s.db, s.finished}.Get(key)
		if err != nil && !errors.Is(err, kv.ErrNotFound) {
			return err
		}
		undo = append(undo, kv.Change{Key: key, Value: old})
	}
	return s.commitAt(newest+1, undo)
}

// Commit implements kv.Store.
func (s *Store) Commit(changes []kv.Change) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.commitLocked(changes)
}

func (s *Store) commitLocked(changes []kv.Change) error {
	if s.broken != nil {
		return s.broken
	}
	if err := s.checkPresent(); err != nil {
		return err
	}
	s.wake()
	defer s.restTimer.Reset(restAfter)
	if err := s.commitAt(s.finished+1, changes); err != nil {
		return err
	}
	return s.witness.check()
}

// checkPresent keeps Badger from a directory that has gone, where it would try for ever to write a table,
// and from one that holds another store now.
func (s *Store) checkPresent() error {
	if _, err := os.Stat(filepath.Join(s.dir, badger.ManifestFilename)); errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("%q was deleted or moved while it was in use", dirfd.Spell(s.dir))
	}
	return s.witness.check()
}

func (s *Store) commitAt(next version, changes []kv.Change) error {
	marker := kv.Change{Key: finishedKey, Value: binary.BigEndian.AppendUint64(nil, next)}
	if err := s.write(next, append(changes, marker)); err != nil {
		s.broken = fmt.Errorf("commit metadata: %w", err)
		return s.broken
	}
	s.written = true
	s.mu.Lock()
	defer s.mu.Unlock()
	s.finished = next
	for viewed := range s.viewed {
		next = min(next, viewed)
	}
	s.db.SetDiscardTs(next)
	return nil
}

// write stores changes in order, in as many synced transactions as they need.
func (s *Store) write(at version, changes []kv.Change) error {
	for len(changes) > 0 {
		txn := s.db.NewTransactionAt(at, true)
		taken, err := fill(txn, changes)
		if err != nil {
			txn.Discard()
			return err
		}
		outcome := make(chan error, 1)
		if err := txn.CommitAt(at, func(err error) { outcome <- err }); err != nil {
			return err
		}
		if err := s.logger.await(outcome); err != nil {
			return dirfd.Explain(err)
		}
		changes = changes[taken:]
	}
	return nil
}

func fill(txn *badger.Txn, changes []kv.Change) (taken int, err error) {
	for i, change := range changes {
		if change.Value == nil {
			err = txn.Delete(keyBytes(change.Key))
		} else {
			err = txn.Set(keyBytes(change.Key), change.Value)
		}
		if errors.Is(err, badger.ErrTxnTooBig) && i > 0 {
			return i, nil
		}
		if err != nil {
			return 0, err
		}
	}
	return len(changes), nil
}

// keyBytes spares a copy: Badger only reads the keys that it is given.
func keyBytes(key kv.Key) []byte { return unsafe.Slice(unsafe.StringData(string(key)), len(key)) }

type view struct {
	reader
	store *Store
}

// View implements kv.Store.
func (s *Store) View() (kv.View, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.viewed[s.finished]++
	return view{reader{s.db, s.finished}, s}, nil
}

func (v view) Close() {
	v.store.mu.Lock()
	defer v.store.mu.Unlock()
	if v.store.viewed[v.at]--; v.store.viewed[v.at] == 0 {
		delete(v.store.viewed, v.at)
	}
}

// Verify implements kv.Store. Badger's reads pass over a block that fails its
// checksum as if its keys were absent.
func (s *Store) Verify() (err error) {
	defer func() {
		if recover() != nil { // Badger trips over the bad block while it words its error
			err = fmt.Errorf("%w: a table in %q fails its checksum", wire.ErrCorrupt, dirfd.Spell(s.dir))
		}
	}()
	if err := s.db.VerifyChecksum(); err != nil {
		return fmt.Errorf("%w: %w", wire.ErrCorrupt, dirfd.Explain(err))
	}
	return nil
}

// Size implements kv.Store. The logs are sparse, so it counts blocks.
func (s *Store) Size() int64 {
	entries, _ := os.ReadDir(s.dir) // compaction removes files meanwhile
	var size int64
	for _, entry := range entries {
		var stat syscall.Stat_t
		if syscall.Stat(filepath.Join(s.dir, entry.Name()), &stat) == nil {
			size += stat.Blocks * 512
		}
	}
	return size
}

// Close implements kv.Store. A flush that fails is no error: every commit is in the log, for the next opening.
func (s *Store) Close() error {
	err := s.close()
	if errors.Is(err, errStuck) {
		s.logger.log.Warn("the metadata is left as a crash would leave it", "cause", err)
		return nil
	}
	return err
}

func (s *Store) close() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.closed = true
	s.restTimer.Stop()
	defer s.witness.close()
	if err := s.checkPresent(); err != nil {
		return err
	}
	s.wake()
	s.updateWitness()
	s.witness.close() // Its path leads nowhere once the directory is let go.
	outcome := make(chan error, 1)
	go func() { // Badger may go on trying, so the directory is held until it is done.
		err := dirfd.Explain(s.db.Close())
		outcome <- errors.Join(err, s.held.Close())
	}()
	return s.logger.await(outcome)
}

type reader struct {
	db *badger.DB
	at version
}

func (r reader) Get(key kv.Key) ([]byte, error) {
	txn := r.db.NewTransactionAt(r.at, false)
	defer txn.Discard()
	item, err := txn.Get(keyBytes(key))
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, kv.ErrNotFound
	}
	if err != nil {
		return nil, err
	}
	return item.ValueCopy([]byte{})
}

func (r reader) Scan(prefix, from kv.Key, visit func(key, value []byte) bool) error {
	txn := r.db.NewTransactionAt(r.at, false)
	defer txn.Discard()
	it := txn.NewIterator(badger.IteratorOptions{Prefix: keyBytes(prefix)})
	defer it.Close()
	var value []byte
	for it.Seek(keyBytes(max(prefix, from))); it.Valid(); it.Next() {
		var err error
		if value, err = it.Item().ValueCopy(value); err != nil {
			return err
		}
		if !visit(it.Item().Key(), value) {
			break
		}
	}
	return nil
}
