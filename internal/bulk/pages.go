package bulk

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strconv"

	"cdmifs/internal/bucket"
	"cdmifs/store"
)

// ChunkNumber counts a job's chunks from 1.
type ChunkNumber uint32

// Blob is a range of an object, which one request moves.
type Blob struct {
	Key            bucket.Key
	Offset, Length int64
	// Size is the object's. Unless it is put, Version tells it from what it becomes.
	Size    int64
	Version uint64
	// Done is not stored with the rest.
	Done bool
}

// place is that of a blob in its job.
type place struct {
	chunk ChunkNumber
	slot  uint16
}

func numbered[N ChunkNumber | uint64](prefix store.FieldName, number N) store.FieldName {
	return prefix + store.FieldName(strconv.FormatUint(uint64(number), 10))
}

func (b *Blob) append(page []byte) []byte {
	for _, number := range [...]uint64{uint64(b.Offset), uint64(b.Length), uint64(b.Size), b.Version, uint64(len(b.Key))} {
		page = binary.AppendUvarint(page, number)
	}
	return append(page, b.Key...)
}

var errPage = fmt.Errorf("the plan of a bulk job: %w", store.ErrCorrupt)

func decodeBlobs(page []byte) (blobs []Blob, err error) {
	text := string(page)
	for at := 0; at < len(page); {
		var numbers [5]uint64
		for i := range numbers {
			var size int
			if numbers[i], size = binary.Uvarint(page[at:]); size <= 0 {
				return nil, errPage
			}
			at += size
		}
		if numbers[4] > uint64(len(page)-at) {
			return nil, errPage
		}
		key := bucket.Key(text[at:][:numbers[4]])
		blobs, at = append(blobs, Blob{Key: key, Offset: int64(numbers[0]), Length: int64(numbers[1]), Size: int64(numbers[2]), Version: numbers[3]}), at+len(key)
	}
	return blobs, nil
}

// chunkState is stored apart from the blobs: a byte of flags, and then a bit for each blob that is done.
type chunkState []byte

const (
	isOffered byte = 1 << iota
	isFinished
)

func (j *Job) stateOf(number ChunkNumber) (chunkState, error) {
	stored, err := j.volume.Field(j.ino, numbered(stateFields, number))
	state := make(chunkState, 1+chunkBlobs/8+1)
	copy(state, stored)
	return state, err
}

func (s chunkState) has(slot uint16) bool { return s[1+slot/8]>>(slot%8)&1 != 0 }
func (s chunkState) add(slot uint16)      { s[1+slot/8] |= 1 << (slot % 8) }

// Blobs returns those of a chunk.
func (j *Job) Blobs(number ChunkNumber) ([]Blob, error) {
	page, err := j.volume.Field(j.ino, numbered(blobFields, number))
	if err != nil {
		return nil, err
	}
	blobs, err := decodeBlobs(page)
	if err != nil || len(blobs) == 0 || len(blobs) > chunkBlobs {
		return nil, errPage
	}
	state, err := j.stateOf(number)
	for slot := range blobs {
		blobs[slot].Done = state.has(uint16(slot))
	}
	return blobs, err
}

// blobName stands for a key and an offset in the index, which is a hash table with a field for each row.
type blobName [10]byte

const indexEntry = len(blobName{}) + 6

func nameOf(key bucket.Key, offset int64) blobName {
	id := Derive(string(key), strconv.FormatInt(offset, 10))
	return blobName(id[6:])
}

func indexRows(blobs int64) uint64 { return uint64(blobs/128 + 1) }

func (n *blobName) row(blobs int64) uint64 {
	return uint64(binary.BigEndian.Uint32(n[6:])) % indexRows(blobs)
}

func (n *blobName) append(row []byte, at place) []byte {
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(append(row, n[:]...), uint32(at.chunk)), at.slot)
}

// locate returns the zero place for a blob that is not the job's.
func (j *Job) locate(key bucket.Key, offset int64) (place, Blob, error) {
	name := nameOf(key, offset)
	row, err := j.volume.Field(j.ino, numbered(indexFields, name.row(j.Record().Blobs)))
	for ; len(row) >= indexEntry; row = row[indexEntry:] {
		if rest, found := bytes.CutPrefix(row, name[:]); found {
			at := place{ChunkNumber(binary.BigEndian.Uint32(rest)), binary.BigEndian.Uint16(rest[4:])}
			if blobs, err := j.Blobs(at.chunk); err != nil {
				return place{}, Blob{}, err
			} else if int(at.slot) < len(blobs) && blobs[at.slot].Key == key && blobs[at.slot].Offset == offset {
				return at, blobs[at.slot], nil
			}
		}
	}
	return place{}, Blob{}, err
}
