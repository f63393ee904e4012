// Package dirblob keeps blobs as files under a local directory.
package dirblob

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"cdmifs/store/internal/blob"
	"cdmifs/store/internal/lru"
)

const mostOpenFiles = 128

// Store implements blob.Store.
type Store struct {
	dir   string
	files *lru.Cache[blob.ID, *os.File]
}

// New uses dir, which must exist.
func New(dir string) *Store {
	return &Store{dir: dir, files: lru.New[blob.ID](mostOpenFiles,
		func(**os.File) int64 { return 1 },
		func(file **os.File) { _ = (*file).Close() })} // it was only read
}

func (s *Store) path(id blob.ID) string {
	name := id.String()
	return filepath.Join(s.dir, name[:2], name)
}

// classify keeps the absence of a blob apart from the absence of a user's file.
func classify(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF) {
		return blob.ErrMissing
	}
	return err
}

// ReadAt implements blob.Store.
func (s *Store) ReadAt(id blob.ID, p []byte, off int64) error {
	file, err := s.files.Get(id, func(item *lru.Item[blob.ID, *os.File]) (err error) {
		item.Value, err = os.Open(s.path(id))
		return err
	})
	if err != nil {
		return classify(err)
	}
	defer s.files.Release(file)
	if _, err = file.Value.ReadAt(p, off); err != nil {
		s.files.Drop(file) // a good copy may be put in its place
	}
	return classify(err)
}

// Size implements blob.Store.
func (s *Store) Size(id blob.ID) (int64, error) {
	info, err := os.Stat(s.path(id))
	if err != nil {
		return 0, classify(err)
	}
	return info.Size(), nil
}

// List implements blob.Store. It passes over files that are not named like a blob.
func (s *Store) List(visit func(id blob.ID, size int64)) error {
	for fan := range 256 {
		dir := filepath.Join(s.dir, fmt.Sprintf("%02x", fan))
		entries, err := os.ReadDir(dir)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		for _, entry := range entries {
			number, err := strconv.ParseUint(entry.Name(), 16, 64)
			id := blob.ID(number)
			if err != nil || s.path(id) != filepath.Join(dir, entry.Name()) {
				continue
			}
			switch size, err := s.Size(id); {
			case err == nil:
				visit(id, size)
			case !errors.Is(err, blob.ErrMissing):
				return err
			}
		}
	}
	return nil
}

// Remove implements blob.Store.
func (s *Store) Remove(id blob.ID) error {
	err := os.Remove(s.path(id))
	s.files.Forget(id) // an open file would keep its space
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Close implements blob.Store.
func (s *Store) Close() error {
	s.files.Clear()
	return nil
}
