package dirblob

import (
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"cdmifs/store/internal/blob"
)

// writeBackStep is how much may wait in the page cache before the disk is told
// to start, so that a sync finds little left to do.
const writeBackStep = 4 << 20

type writer struct {
	file    *os.File
	length  int64
	started int64 // bytes that the disk has been told to write
	named   bool  // the directory entries are durable
}

// Create implements blob.Store.
func (s *Store) Create(id blob.ID) (blob.Writer, error) {
	path := s.path(id)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	return &writer{file: file}, nil
}

func (w *writer) Append(parts ...[]byte) error {
	end := w.length
	for _, part := range parts {
		if _, err := w.file.WriteAt(part, end); err != nil {
			return errors.Join(err, w.file.Truncate(w.length))
		}
		end += int64(len(part))
	}
	w.length = end
	if whole := end &^ (writeBackStep - 1); whole > w.started {
		// Only a hint: Sync reports any failure.
		_ = unix.SyncFileRange(int(w.file.Fd()), w.started, whole-w.started, unix.SYNC_FILE_RANGE_WRITE)
		w.dropWritten(w.started)
		w.started = whole
	}
	return nil
}

func (w *writer) Sync() error {
	if err := w.file.Sync(); err != nil || w.named {
		return err
	}
	fan := filepath.Dir(w.file.Name())
	err := errors.Join(SyncDir(fan), SyncDir(filepath.Dir(fan)))
	w.named = err == nil
	return err
}

func (w *writer) Seal() error {
	err := w.Sync()
	w.dropWritten(w.started)
	return errors.Join(err, w.file.Close())
}

// dropWritten frees the pages before end that have reached the disk. A backup is
// seldom read soon, and would push all else out of the page cache.
func (w *writer) dropWritten(end int64) {
	if end > 0 {
		_ = unix.Fadvise(int(w.file.Fd()), 0, end, unix.FADV_DONTNEED) // only a hint
	}
}

// SyncDir makes the names in a directory durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
