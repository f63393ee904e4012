package chunks

import (
	"errors"

	"cdmifs/store/internal/blob"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/outage"
)

// MayHaveDamage reports whether Have could deny a chunk that the index lists. It lists the packs and reads none.
// Afterwards Have no longer trusts a pack that is missing or cut short, whatever length it remembered.
func (s *Store) MayHaveDamage(view kv.Reader) (bool, error) {
	whole, err := s.hasWholePacks(view)
	if err != nil {
		return false, err
	}
	if !whole {
		s.sizes.Clear()
		return true, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counts.Damaged > 0 || len(s.badFrames) > 0, nil
}

// hasWholePacks reports whether every pack of a commit is there with its recorded length. It only counts
// them, since there may be millions.
func (s *Store) hasWholePacks(view kv.Reader) (bool, error) {
	var unseen int64
	err := kv.Each(view, packPrefix, func(_, _ []byte) error {
		unseen++
		return nil
	})
	if err != nil {
		return false, err
	}
	var readErr error
	listErr := s.Blobs.List(func(id blob.ID, size int64) {
		if readErr != nil {
			return
		}
		record, err := readPackRecord(view, id)
		if err == nil && size >= record.length {
			unseen--
		}
		if !errors.Is(err, kv.ErrNotFound) {
			readErr = err
		}
	})
	if errors.Is(listErr, outage.ErrUnreachable) { // Any other fault in listing leaves its packs unseen.
		return false, listErr
	}
	return unseen == 0, readErr
}
