package chunks

import (
	"encoding/binary"
	"errors"
	"fmt"

	"cdmifs/store/internal/blob"
	"cdmifs/store/internal/cut"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/pack"
	"cdmifs/store/internal/wire"
)

// Index entries start with their chunk's kind; these are the other keys.
const (
	packPrefix kv.Key = "p"
	countsKey  kv.Key = "n"
)

var kinds = [...]pack.Kind{pack.Data, pack.Tree}

func (k Key) indexKey() kv.Key {
	var key [1 + len(k.ID)]byte
	key[0] = byte(k.Kind)
	copy(key[1:], k.ID[:])
	return kv.Key(key[:])
}

func packKey(id blob.ID) kv.Key {
	return kv.Key(binary.BigEndian.AppendUint64([]byte(packPrefix), uint64(id)))
}

// Home is the place of a frame.
type Home struct {
	Pack blob.ID
	At   uint32
}

// Entry says where a chunk is.
type Entry struct {
	Length      uint32
	Offset      uint32 // among the frame's plain bytes
	Share       uint32 // of the frame's stored bytes, in proportion to Length
	FrameLength uint32
	// Damaged means that a copy failed a check. The next Put replaces the chunk.
	Damaged bool
	homes   [2]Home
	copies  uint8
}

// Homes lists the frames that hold the chunk.
func (e *Entry) Homes() []Home { return e.homes[:e.copies] }

func (e *Entry) encode() []byte {
	record := make([]byte, 1, 16+12*int(e.copies))
	if e.Damaged {
		record[0] = 1
	}
	record = wire.AppendCounts(record, e.Length, e.Offset, e.Share, e.FrameLength)
	for _, home := range e.Homes() {
		record = wire.AppendCounts(binary.BigEndian.AppendUint64(record, uint64(home.Pack)), home.At)
	}
	return record
}

func decodeEntry(record []byte) (Entry, error) {
	r := wire.NewReader(record)
	e := Entry{
		Damaged:     r.Uint(1) == 1,
		Length:      uint32(r.Uint(cut.MaxChunk)),
		Offset:      uint32(r.Uint(pack.MaxFrame)),
		Share:       r.Uint32(),
		FrameLength: uint32(r.Uint(pack.MaxFrame)),
	}
	for ; e.copies == 0 || (r.More() && int(e.copies) < len(e.homes)); e.copies++ {
		e.homes[e.copies] = Home{blob.ID(r.Fixed64()), r.Uint32()}
	}
	return e, r.End()
}

// Lookup returns the index entry of a chunk that has reached a pack.
func (s *Store) Lookup(key Key) (entry Entry, found bool, err error) {
	record, err := s.index.Get(key.indexKey())
	if errors.Is(err, kv.ErrNotFound) {
		return Entry{}, false, nil
	}
	if err == nil {
		entry, err = decodeEntry(record)
	}
	if err != nil {
		return Entry{}, false, fmt.Errorf("index entry of chunk %s: %w", key.ID, err)
	}
	return entry, true, nil
}

// eachEntry visits the index in order of kind and hash.
func eachEntry(view kv.Reader, visit func(Key, *Entry) error) error {
	var entry Entry
	for _, kind := range kinds {
		err := kv.Each(view, kv.Key([]byte{byte(kind)}), func(key, record []byte) (err error) {
			if entry, err = decodeEntry(record); err != nil || len(key) != 1+len(pack.ID{}) {
				return fmt.Errorf("index entry %x: %w", key, wire.ErrCorrupt)
			}
			return visit(Key{kind, pack.ID(key[1:])}, &entry)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// packLengths returns the committed length of every pack.
func packLengths(view kv.Reader) (map[blob.ID]int64, error) {
	lengths := map[blob.ID]int64{}
	return lengths, kv.Each(view, packPrefix, func(key, record []byte) error {
		name, length := wire.NewReader(key[len(packPrefix):]), wire.NewReader(record)
		lengths[blob.ID(name.Fixed64())] = length.Count()
		return errors.Join(name.End(), length.End())
	})
}

// setDamaged records what a check of the chunk at entry found, unless the chunk
// has moved since.
func (s *Store) setDamaged(key Key, entry Entry, damaged bool) {
	if s.ReadOnly || entry.Damaged == damaged {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if current, found, _ := s.Lookup(key); !found || current != entry {
		return
	}
	s.counts.add(key.Kind, entry, -1)
	entry.Damaged = damaged
	s.counts.add(key.Kind, entry, 1)
	s.index.Set(key.indexKey(), entry.encode())
	s.Changed()
}

// Counts are the totals of the index.
type Counts struct {
	DataChunks, DataBytes int64
	TreeChunks, TreeBytes int64
	Damaged               int64
	Packs, PackBytes      int64
}

func (c *Counts) add(kind pack.Kind, entry Entry, sign int64) {
	number, bytes := &c.DataChunks, &c.DataBytes
	if kind == pack.Tree {
		number, bytes = &c.TreeChunks, &c.TreeBytes
	}
	*number += sign
	*bytes += sign * int64(entry.Length)
	if entry.Damaged {
		c.Damaged += sign
	}
}

func (c *Counts) encode() []byte {
	return wire.AppendCounts(nil, c.DataChunks, c.DataBytes, c.TreeChunks, c.TreeBytes, c.Damaged, c.Packs, c.PackBytes)
}

func loadCounts(view kv.Reader) (Counts, error) {
	record, err := view.Get(countsKey)
	if errors.Is(err, kv.ErrNotFound) {
		return Counts{}, nil
	}
	r := wire.NewReader(record)
	return Counts{r.Count(), r.Count(), r.Count(), r.Count(), r.Count(), r.Count(), r.Count()}, errors.Join(err, r.End())
}
