// Package wire reads the fields of stored records. No input makes it panic or
// read out of bounds: a bad record ends in ErrCorrupt.
package wire

import (
	"encoding/binary"
	"errors"
)

// ErrCorrupt marks stored bytes that are damaged or missing.
var ErrCorrupt = errors.New("stored data is damaged")

// Reader consumes a record. After the first fault every field reads as zero,
// so a decoder needs only one check, at the end.
type Reader struct {
	rest []byte
	bad  bool
}

// NewReader reads from record without copying it.
func NewReader(record []byte) Reader { return Reader{rest: record} }

// Fail marks the record as damaged.
func (r *Reader) Fail() { r.rest, r.bad = nil, true }

// More reports whether any bytes are left.
func (r *Reader) More() bool { return len(r.rest) > 0 }

// Take returns the next n bytes, or nil if there are fewer.
func (r *Reader) Take(n int) []byte {
	if n > len(r.rest) {
		r.Fail()
		return nil
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

// Rest returns all that is left.
func (r *Reader) Rest() []byte { return r.Take(len(r.rest)) }

// Byte reads one byte.
func (r *Reader) Byte() byte {
	if b := r.Take(1); b != nil {
		return b[0]
	}
	return 0
}

// Fixed64 reads a big-endian number.
func (r *Reader) Fixed64() uint64 {
	if b := r.Take(8); b != nil {
		return binary.BigEndian.Uint64(b)
	}
	return 0
}

// Uint reads a varint that must not exceed most.
func (r *Reader) Uint(most uint64) uint64 {
	value, n := binary.Uvarint(r.rest)
	if n <= 0 || value > most {
		r.Fail()
		return 0
	}
	r.rest = r.rest[n:]
	return value
}

// Uint32 reads a varint of at most 32 bits.
func (r *Reader) Uint32() uint32 { return uint32(r.Uint(1<<32 - 1)) }

// Count reads a varint of at most 63 bits.
func (r *Reader) Count() int64 { return int64(r.Uint(1<<63 - 1)) }

// Int reads a zigzag varint.
func (r *Reader) Int() int64 {
	zigzag := r.Uint(1<<64 - 1)
	return int64(zigzag>>1) ^ -int64(zigzag&1)
}

// Bytes reads what AppendBytes wrote.
func (r *Reader) Bytes() []byte { return r.Take(int(r.Uint(uint64(len(r.rest))))) }

// End returns ErrCorrupt unless the record was sound and is used up.
func (r *Reader) End() error {
	if r.bad || r.More() {
		return ErrCorrupt
	}
	return nil
}

// AppendBytes appends field behind its length.
func AppendBytes[T ~string | ~[]byte](record []byte, field T) []byte {
	return append(binary.AppendUvarint(record, uint64(len(field))), field...)
}

// AppendCounts appends non-negative numbers as varints.
func AppendCounts[T ~int64 | ~uint32 | ~uint64](record []byte, counts ...T) []byte {
	for _, count := range counts {
		record = binary.AppendUvarint(record, uint64(count))
	}
	return record
}
