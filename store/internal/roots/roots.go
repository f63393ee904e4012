// Package roots keeps one small file for each snapshot, beside the packs. A file
// is replaced whole or not at all, and one that is damaged is never taken for sound.
package roots

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"cdmifs/store/internal/blob/dirblob"
	"cdmifs/store/internal/pack"
	"cdmifs/store/internal/wire"
)

// MaxRecord bounds what a file holds.
const MaxRecord = 16 << 20

// ID names a file.
type ID uint32

func (id ID) String() string { return fmt.Sprintf("%08x", uint32(id)) }

// Dir is the directory of one volume's files. Calls that change it do not overlap.
type Dir struct {
	path   string
	header []byte
}

// New uses the directory at path.
func New(path string, volume pack.VolumeID) *Dir {
	return &Dir{path, append([]byte("CDMIRT\x00\x01"), volume[:]...)}
}

func (d *Dir) file(id ID) string { return filepath.Join(d.path, id.String()) }

// List returns the IDs in order. It passes over files that are not named like one.
func (d *Dir) List() (ids []ID, err error) {
	entries, err := os.ReadDir(d.path)
	for _, entry := range entries {
		if number, err := strconv.ParseUint(entry.Name(), 16, 32); err == nil && ID(number).String() == entry.Name() {
			ids = append(ids, ID(number))
		}
	}
	return ids, err
}

// Get returns a record.
func (d *Dir) Get(id ID) ([]byte, error) {
	file, err := os.Open(d.file(id))
	if err != nil {
		return nil, err
	}
	stored, err := io.ReadAll(io.LimitReader(file, MaxRecord+1024))
	if err = errors.Join(err, file.Close()); err != nil {
		return nil, err
	}
	body := stored[:max(0, len(stored)-sha256.Size)]
	if sum := sha256.Sum256(body); !bytes.Equal(sum[:], stored[len(body):]) {
		return nil, fmt.Errorf("%w: it fails its checksum", wire.ErrCorrupt)
	}
	record, ours := bytes.CutPrefix(body, d.header)
	if !ours {
		return nil, fmt.Errorf("%w: it belongs to another volume", wire.ErrCorrupt)
	}
	return record, nil
}

// Put returns once the record is durable.
func (d *Dir) Put(id ID, record []byte) error {
	if err := os.MkdirAll(d.path, 0o700); err != nil {
		return err
	}
	draft := d.path + ".new" // outside, where a copy of the directory does not meet it
	file, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	body := slices.Concat(d.header, record)
	sum := sha256.Sum256(body)
	_, err = file.Write(append(body, sum[:]...))
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft, d.file(id)); err != nil {
		return err
	}
	return dirblob.SyncDir(d.path)
}

// Remove returns once the file is gone for good. Repeating it is harmless.
func (d *Dir) Remove(id ID) error {
	if err := os.Remove(d.file(id)); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return dirblob.SyncDir(d.path)
}
