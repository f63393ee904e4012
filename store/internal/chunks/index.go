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

// holding returns the entry of one chunk in the frame that e describes.
func (e Entry) holding(offset, length uint32, plainBytes int) Entry {
	share := func(plain uint32) uint32 { return uint32(uint64(plain) * uint64(e.FrameLength) / uint64(plainBytes)) }
	e.Offset, e.Length, e.Share = offset, length, share(offset+length)-share(offset)
	return e
}

// Homes lists the frames that hold the chunk. One that is lost has none.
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
	for ; (e.copies == 0 && !e.Damaged) || (r.More() && int(e.copies) < len(e.homes)); e.copies++ {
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

// packRecord is what a commit knows of a pack.
type packRecord struct {
	length  int64
	written int64 // in Unix seconds
	tight   bool  // it was recompressed
}

func (p packRecord) encode() []byte {
	record := wire.AppendCounts(nil, p.length, max(0, p.written), 0)
	if p.tight {
		record[len(record)-1] = 1
	}
	return record
}

func packRecords(view kv.Reader) (map[blob.ID]packRecord, error) {
	records := map[blob.ID]packRecord{}
	return records, kv.Each(view, packPrefix, func(key, stored []byte) error {
		name := wire.NewReader(key[len(packPrefix):])
		record, err := decodePackRecord(stored)
		records[blob.ID(name.Fixed64())] = record
		return errors.Join(name.End(), err)
	})
}

func readPackRecord(view kv.Reader, id blob.ID) (packRecord, error) {
	stored, err := view.Get(packKey(id))
	if err != nil {
		return packRecord{}, err
	}
	return decodePackRecord(stored)
}

func decodePackRecord(stored []byte) (packRecord, error) {
	r := wire.NewReader(stored)
	record := packRecord{length: r.Count(), written: r.Count(), tight: r.Uint(1) == 1}
	return record, r.End()
}

// NoteLost records a chunk that is in use and that the index lacks, so that it counts as damaged.
func (s *Store) NoteLost(key Key) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, found, err := s.Lookup(key)
	if _, pending := s.pending[key]; !found && !pending && err == nil {
		s.replaceLocked(key, nil, Entry{Damaged: true})
	}
	return err
}

// replaceLocked changes the entry of a chunk, which had none if old is nil.
func (s *Store) replaceLocked(key Key, old *Entry, entry Entry) {
	if old != nil {
		s.counts.add(key.Kind, *old, -1)
	}
	s.counts.add(key.Kind, entry, 1)
	s.index.Set(key.indexKey(), entry.encode())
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
	next := entry
	next.Damaged = damaged
	s.replaceLocked(key, &entry, next)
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
