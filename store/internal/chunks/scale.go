package chunks

import (
	"context"
	"errors"

	"cdmifs/store/internal/kv"
)

// Scale weighs one set of chunks against another, in bounded memory.
type Scale struct{ inside, outside markSet }

// NewScale returns one that the caller closes.
func NewScale(config RunConfig) *Scale {
	set := markSet{most: int(config.Memory / 16), dir: config.ScratchDir, room: config.NeedRoom}
	return &Scale{set, set}
}

// Inside adds a chunk to the set that is weighed.
func (s *Scale) Inside(key Key) error { return s.inside.add(markOf(key)) }

// Outside says that something else uses a chunk.
func (s *Scale) Outside(key Key) error { return s.outside.add(markOf(key)) }

// Weigh returns what the set takes in the packs, and the part of that which nothing else uses.
func (s *Scale) Weigh(ctx context.Context, view kv.Reader) (stored, alone int64, err error) {
	s.inside.rewind()
	s.outside.rewind()
	err = eachEntry(view, func(key Key, entry *Entry) error {
		inside, err := s.inside.has(markOf(key))
		outside, outsideErr := s.outside.has(markOf(key))
		if bytes := int64(entry.Share) * int64(entry.copies); inside && outside {
			stored += bytes
		} else if inside {
			stored, alone = stored+bytes, alone+bytes
		}
		return errors.Join(err, outsideErr, ctx.Err())
	})
	return stored, alone, err
}

// Close frees its memory and its files.
func (s *Scale) Close() {
	s.inside.close()
	s.outside.close()
}
