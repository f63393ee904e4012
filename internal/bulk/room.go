package bulk

import (
	"errors"

	"cdmifs/store"
)

// mostWaste is what failed requests may take of a promise's slack.
const mostWaste = 4 << 20

// room is the promise for the blobs of a chunk that are still to come. That of a GET is nil. Service.mu guards it.
type room struct {
	coming store.Coming
	resize func(store.Coming) error
	waste  int64
	// spent are the blobs whose share has gone to a request that failed.
	spent map[uint16]bool
}

func waitIfFull(err error) error {
	if errors.Is(err, store.ErrNoSpace) {
		return ErrWait
	}
	return err
}

func with(c store.Coming, blob *Blob, times int64) store.Coming {
	if c.Bytes, c.Files = c.Bytes+times*blob.Length, c.Files+times; blob.Length < blob.Size {
		c.Joined += times
	}
	return c
}

func takeRoom(volume *store.Volume, blobs []Blob, again bool) (_ *room, err error) {
	r := &room{coming: store.Coming{Again: again}, spent: map[uint16]bool{}}
	for i := range blobs {
		if !blobs[i].Done {
			r.coming = with(r.coming, &blobs[i], 1)
		}
	}
	r.resize, err = volume.Promise(r.coming)
	return r, waitIfFull(err)
}

// drop gives a blob's share back.
func (r *room) drop(blob *Blob) {
	if r != nil {
		r.coming = with(r.coming, blob, -1)
		_ = r.resize(r.coming) // it shrinks
	}
}

func (r *room) release() {
	if r != nil {
		_ = r.resize(store.Coming{}) // it shrinks
	}
}

// charge keeps the bytes of a failed request from being paid for by other promises.
func (r *room) charge(slot uint16, blob *Blob, received int64) {
	if r.waste += received; r.waste > mostWaste && received > 0 {
		r.drop(blob)
		r.spent[slot] = true
		_ = r.fund(slot, blob) // or else its next request tries again
	}
}

// fund gives ErrWait if a blob has spent its share, and there is no other.
func (r *room) fund(slot uint16, blob *Blob) error {
	if r == nil || !r.spent[slot] {
		return nil
	} else if err := r.resize(with(r.coming, blob, 1)); err != nil {
		return waitIfFull(err)
	}
	r.coming = with(r.coming, blob, 1)
	delete(r.spent, slot)
	return nil
}
