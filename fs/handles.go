package fs

import "sync"

// handles numbers what the kernel has open.
type handles[T comparable] struct {
	mu   sync.RWMutex
	open map[uint64]T
	last uint64
}

func (h *handles[T]) add(value T) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open == nil {
		h.open = map[uint64]T{}
	}
	h.last++
	h.open[h.last] = value
	return h.last
}

// get is given only numbers from add: the kernel releases a handle last.
func (h *handles[T]) get(number uint64) T {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.open[number]
}

func (h *handles[T]) remove(number uint64) T {
	h.mu.Lock()
	defer h.mu.Unlock()
	value := h.open[number]
	delete(h.open, number)
	return value
}

func (h *handles[T]) count() int {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return len(h.open)
}
