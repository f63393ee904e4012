package chunks

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"cdmifs/store/internal/blob"
	"cdmifs/store/internal/buffers"
	"cdmifs/store/internal/cut"
	"cdmifs/store/internal/pack"
)

const (
	mostUncommitted = 8 << 20
)

// Reindex makes the index from the packs. It reads them whole, and enters only chunks
// that match their hashes. Packs that an interrupted call has committed are passed
// over. Nothing else may use the store meanwhile.
func (s *Store) Reindex(ctx context.Context, commit func() error, progress func(done, total int64)) error {
	known, err := packRecords(s.Meta)
	if err != nil {
		return err
	}
	var done, total int64
	sizes := map[blob.ID]int64{}
	if err := s.Blobs.List(func(id blob.ID, size int64) { sizes[id], total = size, total+size }); err != nil {
		return err
	}
	data := make([]byte, blob.MaxSize)
	for _, id := range slices.Sorted(maps.Keys(sizes)) {
		if old, found := known[id]; !found || old.length != sizes[id] {
			stored := data[:min(sizes[id], blob.MaxSize)]
			if err := cmp.Or(ctx.Err(), s.readAround(id, stored)); err != nil {
				return err
			}
			if err := s.indexPack(id, stored, commit); err != nil {
				return err
			}
			s.mu.Lock()
			if s.counts.PackBytes += sizes[id] - old.length; !found {
				s.counts.Packs++
			}
			s.index.Set(packKey(id), packRecord{length: sizes[id], written: time.Now().Unix()}.encode())
			s.mu.Unlock()
			if err := commit(); err != nil {
				return err
			}
		}
		done += sizes[id]
		progress(done, total)
	}
	return s.mendLoneCopies(ctx, commit)
}

// HasItsPacks reports whether every pack that the index knows is still there.
func (s *Store) HasItsPacks() (bool, error) {
	known, err := packRecords(s.Meta)
	if err == nil {
		err = s.Blobs.List(func(id blob.ID, _ int64) { delete(known, id) })
	}
	return len(known) == 0, err
}

// mendLoneCopies stores anew the tree chunks whose second copy was not found.
func (s *Store) mendLoneCopies(ctx context.Context, commit func() error) error {
	return eachEntry(s.Meta, func(key Key, entry *Entry) (err error) {
		if key.Kind == pack.Tree && entry.Damaged {
			var chunk []byte
			if s.View(key, func(stored []byte) { chunk = slices.Clone(stored) }) == nil {
				err = s.Add(Probe{Key: key, replaces: true}, chunk)
			}
		}
		if err == nil && s.UncommittedBytes() > mostUncommitted {
			err = commit()
		}
		return cmp.Or(err, ctx.Err())
	})
}

// readAround reads a pack, with zeros for what the disk cannot give.
func (s *Store) readAround(id blob.ID, data []byte) error {
	const step = 1 << 20
	for off := 0; off < len(data); off += step {
		part := data[off:min(len(data), off+step)]
		err := s.Blobs.Reread(id, part, int64(off))
		if !isDamage(err) && err != nil {
			return err
		}
		for at := 0; err != nil && at < len(part); at += 4096 {
			if block := part[at:min(len(part), at+4096)]; s.Blobs.Reread(id, block, int64(off+at)) != nil {
				clear(block)
			}
		}
	}
	return nil
}

func (s *Store) indexPack(id blob.ID, data []byte, commit func() error) error {
	for from := 0; ; {
		at, length, kind := pack.FindFrame(data, from)
		if length == 0 {
			return nil
		}
		sound, err := s.indexFrame(Home{id, uint32(at)}, kind, data[at:at+length])
		if err == nil && s.UncommittedBytes() > mostUncommitted {
			err = commit()
		}
		if from = at + length; err != nil {
			return err
		} else if !sound { // it may be a piece of a pack that some file held, and cover real frames
			from = at + 1
		}
	}
}

func (s *Store) indexFrame(home Home, kind pack.Kind, stored []byte) (sound bool, err error) {
	buf := buffers.Get(len(stored))
	buf.B = append(buf.B, stored...)
	frame, damage := s.decoder.Decode(buf)
	if damage != nil {
		return false, nil
	}
	defer frame.Release()
	// A tree chunk counts as damaged until its second copy is found.
	placed := Entry{FrameLength: uint32(len(stored)), homes: [2]Home{home}, copies: 1, Damaged: frame.TableDamaged || kind == pack.Tree}
	offset, sound := uint32(0), !frame.TableDamaged
	for slot := range frame.Slots {
		if slot.Length > cut.MaxChunk || int(offset+slot.Length) > len(frame.Plain) {
			return false, err
		}
		// Where the table is damaged, the bytes say which chunk they are.
		if id := pack.Hash(frame.Plain[offset:][:slot.Length]); id == slot.ID || frame.TableDamaged {
			err = errors.Join(err, s.indexCopy(Key{kind, id}, placed.holding(offset, slot.Length, len(frame.Plain))))
		} else {
			sound = false
		}
		offset += slot.Length
	}
	return sound, err
}

func (s *Store) indexCopy(key Key, found Entry) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	old, known, err := s.Lookup(key)
	switch twin := key.Kind == pack.Tree && old.Offset == found.Offset && old.FrameLength == found.FrameLength; {
	case err != nil:
	case !known:
		s.replaceLocked(key, nil, found)
	case twin && old.copies == 1 && old.homes[0].Pack != found.homes[0].Pack:
		found.homes[1], found.copies, found.Damaged = old.homes[0], 2, false
		s.replaceLocked(key, &old, found)
	case old.Damaged && !found.Damaged:
		s.replaceLocked(key, &old, found)
	}
	return err
}
