package chunks

import (
	"context"
	"errors"
	"fmt"

	"cdmifs/store/internal/blob"
	"cdmifs/store/internal/kv"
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
	return s.readPacks(ctx, use, ReadConfig{
		Memory: config.Memory, View: config.View, Read: func(_, done, total int64) error {
			config.Progress("reading packs", done, total)
			return nil
		},
		PackDone: func(blob.ID) error { return config.Commit() },
	})
}

func (s *Store) verifyIndex(ctx context.Context, config VerifyConfig) (map[blob.ID]packUse, error) {
	view, err := config.View()
	if err != nil {
		return nil, err
	}
	defer view.Close()
	recorded, err := loadCounts(view)
	packs, packsErr := packRecords(view)
	if err := errors.Join(err, packsErr); err != nil {
		return nil, err
	}
	found, use := Counts{Packs: int64(len(packs))}, map[blob.ID]packUse{}
	for _, record := range packs {
		found.PackBytes += record.length
	}
	err = eachEntry(view, func(key Key, entry *Entry) error {
		found.add(key.Kind, *entry, 1)
		config.Progress("checking the index", found.DataChunks+found.TreeChunks, recorded.DataChunks+recorded.TreeChunks)
		tally(use, key.Kind, entry)
		for _, home := range entry.Homes() {
			if int64(home.At)+int64(entry.FrameLength) > packs[home.Pack].length {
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
