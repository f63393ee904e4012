// Package pack encodes the bytes of a pack: a header, then frames, each a run of
// chunks compressed together. Every frame lists its own chunks, so any prefix of
// a pack can be read with nothing else at hand.
package pack

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"

	"cdmifs/store/internal/blob"
)

// ID is the SHA-256 of a chunk.
type ID [sha256.Size]byte

// Hash names a chunk.
func Hash(chunk []byte) ID { return sha256.Sum256(chunk) }

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Kind keeps the two name spaces of chunks apart: a file may hold the very bytes
// of a page, and must not pass for it.
type Kind byte

// The kinds of chunk. Their values also start their keys in the index.
const (
	Data Kind = 'c' // users' bytes
	Tree Kind = 't' // names other chunks
)

// VolumeID tells volumes apart.
type VolumeID [16]byte

func (id VolumeID) String() string { return hex.EncodeToString(id[:]) }

// Header returns the bytes that start a pack.
func Header(volume VolumeID, id blob.ID) []byte {
	header := append([]byte("CDMIPK\x00\x01"), volume[:]...)
	return binary.BigEndian.AppendUint64(header, uint64(id))
}
