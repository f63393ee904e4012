package pack

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/klauspost/compress/zstd"

	"cdmifs/store/internal/buffers"
	"cdmifs/store/internal/crypt"
	"cdmifs/store/internal/wire"
)

const (
	// MaxFrame bounds a frame's chunks together, and the frame as stored.
	MaxFrame = 16 << 20

	frameMagic  = "CDFR"
	headerSize  = 28
	zstdWindow  = 1 << 20
	decodeSlack = 64 // lets the decoder copy in whole words

	codecRaw  = 0
	codecZstd = 1

	cipherNone = 0
	cipherGCM  = 1
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Slot is one chunk of a frame.
type Slot struct {
	ID     ID
	Length uint32
}

// Encoder builds frames, one at a time.
type Encoder struct {
	zstd *zstd.Encoder
	key  *crypt.Key
	// raw counts the latest frames that did not compress.
	raw int
}

// NewEncoder returns an encoder. It takes its memory at the first frame. With no key it does not encrypt.
func NewEncoder(key *crypt.Key) (*Encoder, error) { return newEncoder(key, zstd.SpeedDefault) }

// NewTightEncoder returns one that is ten times slower, and takes about 40 MiB unless it is frugal.
func NewTightEncoder(key *crypt.Key, frugal bool) (*Encoder, error) {
	if frugal {
		return newEncoder(key, zstd.SpeedBetterCompression)
	}
	return newEncoder(key, zstd.SpeedBestCompression)
}

func newEncoder(key *crypt.Key, level zstd.EncoderLevel) (*Encoder, error) {
	// Every chunk is checked against its hash, so zstd's checksum adds nothing.
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(zstdWindow), zstd.WithEncoderCRC(false))
	return &Encoder{zstd: encoder, key: key}, err
}

// Decoder reads frames. It is safe for concurrent use.
type Decoder struct {
	zstd *zstd.Decoder
	key  *crypt.Key
}

// NewDecoder returns a decoder that works on so many frames at once. With a key it refuses those that are not encrypted.
func NewDecoder(key *crypt.Key, workers int) (*Decoder, error) {
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(workers), zstd.WithDecoderMaxMemory(MaxFrame),
		zstd.WithDecodeAllCapLimit(true))
	return &Decoder{decoder, key}, err
}

// Encoded is a frame ready for a pack: Head, then Tail.
type Encoded struct {
	Head *buffers.Buffer
	Tail []byte // the plain bytes themselves, if they are stored raw
}

// Len is the frame's length in a pack.
func (e Encoded) Len() int { return len(e.Head.B) + len(e.Tail) }

// Encode builds the frame of the chunks that lie back to back in plain.
func (e *Encoder) Encode(kind Kind, slots []Slot, plain []byte) Encoded {
	// The last term covers what zstd adds to data that it cannot shrink.
	out := buffers.Get(headerSize + len(slots)*(len(ID{})+4) + len(plain) + len(plain)>>7 + 512)
	frame := out.B[:headerSize]
	for _, slot := range slots {
		frame = wire.AppendCounts(append(frame, slot.ID[:]...), slot.Length)
	}
	tableEnd := len(frame)
	encoded, codec := Encoded{Head: out, Tail: plain}, byte(codecRaw)
	if e.raw++; kind == Tree || e.raw%retryEvery == 1 || !looksRandom(plain) {
		if packed := e.zstd.EncodeAll(plain, frame); len(packed)-tableEnd < len(plain) {
			frame, encoded.Tail, codec, e.raw = append(out.B, packed...), nil, codecZstd, 0
		}
	}
	out.B = frame
	shape := header{kind, codec, cipherNone, tableEnd - headerSize, encoded.Len() - tableEnd, len(plain), crc32.Checksum(frame[headerSize:tableEnd], castagnoli)}
	if e.key == nil {
		shape.append(frame[:0])
		return encoded
	}
	defer out.Release()
	if encoded.Tail == nil {
		encoded.Tail = frame[tableEnd:]
	}
	return e.seal(shape, frame[headerSize:tableEnd], encoded.Tail)
}

type header struct {
	kind                  Kind
	codec, cipher         byte
	table, payload, plain int
	tableSum              uint32
}

func (h *header) append(out []byte) []byte {
	out = append(append(out, frameMagic...), byte(h.kind), h.codec, h.cipher, 0)
	for _, field := range [...]uint32{uint32(h.table), uint32(h.payload), uint32(h.plain), h.tableSum} {
		out = binary.BigEndian.AppendUint32(out, field)
	}
	return binary.BigEndian.AppendUint32(out, crc32.Checksum(out, castagnoli))
}

// seal encrypts the table and the payload. The header stays readable, so that frames can be found, and is covered by both tags.
func (e *Encoder) seal(h header, table, payload []byte) Encoded {
	h.cipher, h.table, h.payload, h.tableSum = cipherGCM, crypt.SaltSize+len(table)+crypt.TagSize, len(payload)+crypt.TagSize, 0
	out := buffers.Get(headerSize + h.table + h.payload)
	frame, message := e.key.Begin(h.append(out.B))
	out.B = message.Seal(message.Seal(frame, table, frame[:headerSize]), payload, frame[:headerSize])
	return Encoded{Head: out}
}

// open undoes seal, in place.
func (c *Decoder) open(header, table, payload []byte) (_, _ []byte, err error) {
	message := c.key.Resume(table[:min(len(table), crypt.SaltSize)])
	if table, err = message.Open(table[min(len(table), crypt.SaltSize):], header); err == nil {
		payload, err = message.Open(payload, header)
	}
	return table, payload, err
}

// Decoded is a frame's content. Its chunks are still to be checked.
type Decoded struct {
	Plain []byte
	// TableDamaged means that some of the Slots are wrong. The chunks can still be
	// read by whoever knows their places.
	TableDamaged bool
	table        []byte
	buf          *buffers.Buffer
}

// Slots yields the chunks that the frame says it holds, in order.
func (d *Decoded) Slots(yield func(Slot) bool) {
	for r := wire.NewReader(d.table); r.More(); {
		var slot Slot
		copy(slot.ID[:], r.Take(len(slot.ID)))
		if slot.Length = uint32(r.Uint(MaxFrame)); slot.Length == 0 || !yield(slot) {
			return
		}
	}
}

// Size is the memory that the frame holds.
func (d Decoded) Size() int { return cap(d.buf.B) }

// Release gives that memory back.
func (d Decoded) Release() { d.buf.Release() }

func startsWithHeader(frame []byte) bool {
	return len(frame) >= headerSize && string(frame[:4]) == frameMagic && binary.BigEndian.Uint32(frame[24:]) == crc32.Checksum(frame[:24], castagnoli)
}

// FindFrame returns the first frame from offset from on that has a sound header and
// lies wholly in data. Its length is zero if there is none.
func FindFrame(data []byte, from int) (at, length int, kind Kind) {
	for at = from; at < len(data); at++ {
		skipped := bytes.Index(data[at:], []byte(frameMagic))
		if skipped < 0 {
			break
		}
		if at += skipped; startsWithHeader(data[at:]) {
			length, kind = headerSize+int(binary.BigEndian.Uint32(data[at+8:]))+int(binary.BigEndian.Uint32(data[at+12:])), Kind(data[at+4])
			if length <= min(len(data)-at, MaxFrame) && (kind == Data || kind == Tree) {
				return at, length, kind
			}
		}
	}
	return len(data), 0, 0
}

// Decode takes over stored, which holds exactly one frame.
func (c *Decoder) Decode(stored *buffers.Buffer) (Decoded, error) {
	decoded, err := c.decode(stored)
	if decoded.buf != stored {
		stored.Release()
	}
	return decoded, err
}

func (c *Decoder) decode(stored *buffers.Buffer) (Decoded, error) {
	frame := stored.B
	field := func(at int) int { return int(binary.BigEndian.Uint32(frame[at:])) }
	if !startsWithHeader(frame) {
		return Decoded{}, fmt.Errorf("%w: bad frame header", wire.ErrCorrupt)
	}
	codec, cipher, tableEnd, plainLength := frame[5], frame[6], headerSize+field(8), field(16)
	if (cipher != cipherNone) != (c.key != nil) || cipher > cipherGCM || tableEnd+field(12) != len(frame) || plainLength > MaxFrame {
		return Decoded{}, fmt.Errorf("%w: the frame is not what the index expects", wire.ErrCorrupt)
	}
	table, payload := frame[headerSize:tableEnd], frame[tableEnd:]
	tableDamaged := field(20) != int(crc32.Checksum(table, castagnoli))
	if c.key != nil {
		var err error
		if table, payload, err = c.open(frame[:headerSize], table, payload); err != nil {
			return Decoded{}, fmt.Errorf("the frame: %w", err)
		}
		tableDamaged = false
	}
	if codec == codecRaw && len(payload) == plainLength {
		return Decoded{payload, tableDamaged, table, stored}, nil
	}
	out := buffers.Get(plainLength + decodeSlack + len(table))
	plain, err := c.zstd.DecodeAll(payload, out.B)
	if codec != codecZstd || err != nil || len(plain) != plainLength {
		out.Release()
		return Decoded{}, fmt.Errorf("%w: the frame does not decompress", wire.ErrCorrupt)
	}
	return Decoded{plain, tableDamaged, append(plain[len(plain):], table...), out}, nil
}

// Close frees the decoder's state.
func (c *Decoder) Close() { c.zstd.Close() }
