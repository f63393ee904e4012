package bulk

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"strings"

	"cdmifs/internal/objects"
	"cdmifs/store"
)

// ID is a UUID. That of a chunk is its job's, with the chunk's number for an end.
type ID [16]byte

const jobBytes = 12

func (id ID) marked() ID {
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80
	return id
}

func newID() (id ID) {
	_, _ = rand.Read(id[:jobBytes]) // never fails
	return id.marked()
}

// Derive returns the ID that always goes with the same names.
func Derive(names ...string) ID {
	sum := sha256.Sum256([]byte(strings.Join(names, "\x00")))
	return ID(sum[:]).marked()
}

// ParseID reads one in either letter case.
func ParseID(text string) (id ID, err error) {
	raw, err := hex.DecodeString(strings.ReplaceAll(strings.TrimSpace(text), "-", ""))
	if err != nil || len(raw) != len(id) {
		return id, objects.Because(store.ErrNotFound, "%.60q is no UUID, and so names nothing", text)
	}
	return ID(raw), nil
}

func (id ID) String() string {
	digits := hex.EncodeToString(id[:])
	return digits[:8] + "-" + digits[8:12] + "-" + digits[12:16] + "-" + digits[16:20] + "-" + digits[20:]
}

// MarshalText implements encoding.TextMarshaler.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *ID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseID(string(text))
	return err
}

// Chunk returns the ID of a job's chunk.
func (id ID) Chunk(number ChunkNumber) ID {
	binary.BigEndian.PutUint32(id[jobBytes:], uint32(number))
	return id
}

// Split returns the job, and the chunk's number or zero.
func (id ID) Split() (job ID, number ChunkNumber) {
	return id.Chunk(0), ChunkNumber(binary.BigEndian.Uint32(id[jobBytes:]))
}
