package store

import "sync"

// watchers are the functions that wait for changes to queues and enlisted inodes.
type watchers struct {
	mu sync.Mutex
	of map[Ino]map[*func()]struct{}
}

// Watch has disturbed called whenever a queue or an enlisted inode loses its
// last name or changes its owner, and when a queue gains a value. The function
// runs under the inode's lock: it must not wait, nor use the volume.
func (v *Volume) Watch(ino Ino, disturbed func()) (stop func()) {
	w := &v.watchers
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.of == nil {
		w.of = map[Ino]map[*func()]struct{}{}
	}
	if w.of[ino] == nil {
		w.of[ino] = map[*func()]struct{}{}
	}
	w.of[ino][&disturbed] = struct{}{}
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if delete(w.of[ino], &disturbed); len(w.of[ino]) == 0 {
			delete(w.of, ino)
		}
	}
}

func (w *watchers) disturb(n *node) {
	if n.Roles&(IsQueue|IsEnlisted) == 0 {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for disturbed := range w.of[n.ino] {
		(*disturbed)()
	}
}
