package chunks

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"cdmifs/store/internal/blob"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/wire"
)

// VerifyConfig is what a verification works with.
type VerifyConfig struct {
	ReadData bool
	Memory   int64
	Commit   func() error
	View     func() (kv.View, error)
	Progress func(phase string, done, total int64)
	// Report hears of faults in the index itself.
	Report func(detail string)
}

// Verify checks the index against its totals and the packs, and with ReadData
// every copy of every chunk. It records the damage in the chunks' entries, and
// returns the bytes read. Nothing else may use the store meanwhile.
func (s *Store) Verify(ctx context.Context, config VerifyConfig) (read int64, err error) {
	use, err := s.verifyIndex(ctx, config)
	if err != nil || !config.ReadData {
		return 0, errors.Join(err, config.Commit())
	}
	var total int64
	for _, u := range use {
		total += u.bytes
	}
	err = eachPack(ctx, config.View, slices.Sorted(maps.Keys(use)), use, config.Memory, func(_ blob.ID, residents []resident) error {
		for i := range residents {
			if err := s.verifyResident(&residents[i]); err != nil {
				return err
			}
			read += int64(residents[i].entry.Share)
			config.Progress("reading packs", read, total)
		}
		return config.Commit()
	})
	return read, err
}

func (s *Store) verifyIndex(ctx context.Context, config VerifyConfig) (map[blob.ID]packUse, error) {
	view, err := config.View()
	if err != nil {
		return nil, err
	}
	defer view.Close()
	recorded, err := loadCounts(view)
	lengths, lengthsErr := packLengths(view)
	if err := errors.Join(err, lengthsErr); err != nil {
		return nil, err
	}
	found, use := Counts{Packs: int64(len(lengths))}, map[blob.ID]packUse{}
	for _, length := range lengths {
		found.PackBytes += length
	}
	err = eachEntry(view, func(key Key, entry *Entry) error {
		found.add(key.Kind, *entry, 1)
		config.Progress("checking the index", found.DataChunks+found.TreeChunks, recorded.DataChunks+recorded.TreeChunks)
		tally(use, entry)
		for _, home := range entry.Homes() {
			if int64(home.At)+int64(entry.FrameLength) > lengths[home.Pack] {
				config.Report(fmt.Sprintf("chunk %s lies beyond the committed end of pack %s", key.ID, home.Pack))
			}
		}
		if !s.packsHold(entry) {
			s.setDamaged(key, *entry, true)
		}
		if s.UncommittedBytes() > config.Memory {
			return config.Commit()
		}
		return ctx.Err()
	})
	if err == nil && found != recorded {
		config.Report(fmt.Sprintf("the index holds %+v, but its totals say %+v", found, recorded))
	}
	return use, errors.Join(err, config.Commit())
}

// verifyResident checks all copies of a chunk when it meets the first.
func (s *Store) verifyResident(r *resident) error {
	if r.home != r.entry.homes[0] {
		return nil
	}
	damaged := false
	for _, home := range r.entry.Homes() {
		tableDamaged, err := s.viewAt(home, r.key.ID, &r.entry, s.Blobs.ReadOnce, func([]byte) {})
		if err != nil && !errors.Is(err, wire.ErrCorrupt) {
			return err
		}
		damaged = damaged || tableDamaged || err != nil
	}
	s.setDamaged(r.key, r.entry, damaged)
	return nil
}
