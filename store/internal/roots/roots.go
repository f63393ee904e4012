// Package roots keeps one small file for each snapshot, beside the packs. A file
// is replaced whole or not at all, and one that is damaged is never taken for sound.
package roots

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"strconv"

	"cdmifs/store/internal/crypt"
	"cdmifs/store/internal/pack"
	"cdmifs/store/internal/wire"
)

// MaxRecord bounds what a file holds.
const MaxRecord = 16 << 20

// ID names a file.
type ID uint32

func (id ID) String() string { return fmt.Sprintf("%08x", uint32(id)) }

// Files is the place where they are kept.
type Files interface {
	Names() ([]string, error)
	// Get returns up to most bytes, or fs.ErrNotExist.
	Get(name string, most int64) ([]byte, error)
	// Put and Remove are durable, and harmless to repeat.
	Put(name string, content []byte) error
	Remove(name string) error
}

// Dir is the files of one volume. Calls that change it do not overlap.
type Dir struct {
	files  Files
	header []byte
	key    *crypt.Key
}

// New encrypts the records unless the key is nil.
func New(files Files, volume pack.VolumeID, key *crypt.Key) *Dir {
	return &Dir{files, append([]byte("CDMIRT\x00\x01"), volume[:]...), key}
}

// List returns the IDs in order. It passes over files that are not named like one.
func (d *Dir) List() (ids []ID, err error) {
	names, err := d.files.Names()
	for _, name := range names {
		if number, err := strconv.ParseUint(name, 16, 32); err == nil && ID(number).String() == name {
			ids = append(ids, ID(number))
		}
	}
	return ids, err
}

// Get returns a record.
func (d *Dir) Get(id ID) ([]byte, error) {
	stored, err := d.files.Get(id.String(), MaxRecord+1024)
	if err != nil {
		return nil, err
	}
	body := stored[:max(0, len(stored)-sha256.Size)]
	if sum := sha256.Sum256(body); !bytes.Equal(sum[:], stored[len(body):]) {
		return nil, fmt.Errorf("%w: it fails its checksum", wire.ErrCorrupt)
	}
	record, ours := bytes.CutPrefix(body, d.header)
	if !ours {
		return nil, fmt.Errorf("%w: it belongs to another volume", wire.ErrCorrupt)
	} else if d.key != nil {
		return d.key.Open(record, d.header)
	}
	return record, nil
}

// Put returns once the record is durable.
func (d *Dir) Put(id ID, record []byte) error {
	if d.key != nil {
		record = d.key.Seal(record, d.header)
	}
	body := slices.Concat(d.header, record)
	sum := sha256.Sum256(body)
	return d.files.Put(id.String(), append(body, sum[:]...))
}

// Remove returns once the file is gone for good. Repeating it is harmless.
func (d *Dir) Remove(id ID) error { return d.files.Remove(id.String()) }
