package chunks

import (
	"encoding/binary"
	"sync"

	"cdmifs/store/internal/pack"
)

// hints remember where the chunks of the latest frames lie. Files are mostly read
// in the order in which they were stored, so one look-up in the index then serves
// a whole frame. A hint may be stale or wrong: the chunk's hash tells.
type hints struct {
	mu    sync.Mutex
	slots [1 << 15]hint
}

type hint struct {
	tag                         uint64
	home                        Home
	frameLength, offset, length uint32
}

func (h *hints) slot(id *pack.ID) (slot *hint, tag uint64) {
	tag = binary.LittleEndian.Uint64(id[:])
	return &h.slots[tag%uint64(len(h.slots))], tag
}

func (h *hints) learn(home Home, frameLength uint32, frame *pack.Decoded) {
	h.mu.Lock()
	defer h.mu.Unlock()
	offset := uint32(0)
	for chunk := range frame.Slots {
		slot, tag := h.slot(&chunk.ID)
		*slot = hint{tag, home, frameLength, offset, chunk.Length}
		offset += chunk.Length
	}
}

func (h *hints) find(id *pack.ID) (home Home, entry Entry, found bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	slot, tag := h.slot(id)
	return slot.home, Entry{FrameLength: slot.frameLength, Offset: slot.offset, Length: slot.length}, slot.tag == tag && slot.length > 0
}
