package badgerkv

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"cdmifs/store/internal/dirfd"
	"cdmifs/store/internal/kv"
)

// compactKey exists only to be dropped. DropPrefix is Badger's one call that flushes the log and compacts level 0 of
// an open database, and it does nothing unless a key has the prefix.
const compactKey kv.Key = "\x00compact"

const (
	// MaxCompacted bounds the pause. In a larger store the old versions are a small part.
	MaxCompacted = 128 << 20
	// tableSize is that of the smallest tables which a compaction writes, and spareTables is room for so many more.
	tableSize   = 2 << 20
	spareTables = 8
	// A disk is quiet if it loses less than a table in quietTime.
	quietTime = 500 * time.Millisecond
	// patience bounds the waits for Badger and for the disk to become quiet.
	patience = 5 * time.Second
	// ampleRoom is more than another program can take during a compaction.
	ampleRoom = 8 << 30
)

// Compact implements kv.Store. Badger keeps every version of a key until level 0 has five tables, which with the log
// is 72 MiB. Reads wait while it runs.
//
// A compaction that cannot make a table drops its input and reports no error. So none starts unless its room is proven.
func (s *Store) Compact() (done bool, err error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if !s.awaitIdle() {
		return false, nil
	}
	size := s.Size()
	tables := size/tableSize + spareTables
	if size > MaxCompacted || !s.canMakeTables(tables) || !s.keepsRoom(tables*tableSize) {
		return false, nil
	}
	if err := s.commitLocked([]kv.Change{{Key: compactKey, Value: []byte{}}}); err != nil {
		return false, err
	}
	outcome := make(chan error, 1)
	go func() { outcome <- dirfd.Explain(s.db.DropPrefix(keyBytes(compactKey))) }()
	if err := s.logger.await(outcome); err != nil {
		s.broken = fmt.Errorf("compact metadata: %w", err)
		return false, s.broken
	}
	return true, s.commitLocked(nil) // A rest needs something in the memtable.
}

// awaitIdle keeps the trial from taking the room of Badger's own work.
func (s *Store) awaitIdle() bool {
	const lookEvery = 20 * time.Millisecond
	for began := time.Now(); s.hasBacklog(); time.Sleep(lookEvery) {
		if time.Since(began) > patience {
			return false
		}
	}
	return true
}

// canMakeTables makes nameless files, since only that shows a quota, or a lack of inodes or descriptors.
func (s *Store) canMakeTables(count int64) bool {
	var files []*os.File
	defer func() {
		for _, file := range files {
			_ = file.Close() // It holds nothing.
		}
	}()
	for range count {
		file, err := os.OpenFile(s.dir, os.O_WRONLY|unix.O_TMPFILE, 0o600)
		if err != nil {
			return false
		}
		files = append(files, file)
		if err := unix.Fallocate(int(file.Fd()), 0, 0, tableSize); err != nil {
			return false
		}
	}
	return true
}

// keepsRoom reports whether the disk has so many bytes free, and no other program is busy taking them.
func (s *Store) keepsRoom(bytes int64) bool {
	const lookEvery = 50 * time.Millisecond
	if err := unix.Fsync(int(s.held.Fd())); err != nil { // ext4 frees the trial's blocks with its journal's next commit.
		return false
	}
	var most int64
	quietSince := time.Now()
	for began := quietSince; time.Since(began) < patience; time.Sleep(lookEvery) {
		var disk unix.Statfs_t
		if err := unix.Statfs(s.dir, &disk); err != nil {
			return false
		}
		free := int64(disk.Bavail) * disk.Frsize
		most = max(most, free)
		if free < most-tableSize {
			most = free
			quietSince = time.Now()
		}
		if free >= ampleRoom || time.Since(quietSince) > quietTime {
			return free >= bytes
		}
	}
	return false
}
