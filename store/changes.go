package store

import (
	"sync"
	"sync/atomic"
)

// dirtyNodeCost is the memory that a changed node is taken to hold.
const dirtyNodeCost = 512

// inoLead is how far a commit puts the ceiling above the next inode number.
const inoLead = 1 << 20

// changes tracks what the next commit has to record.
type changes struct {
	mu    sync.Mutex
	nodes []*node // each pinned, and flagged dirty
	count atomic.Int64

	nextIno    atomic.Uint64
	inoCeiling atomic.Uint64 // as committed
	closing    atomic.Bool
	// operations counts the changes that users made, to tell when they pause.
	operations atomic.Uint64

	any    chan struct{} // something is to be committed
	urgent chan struct{} // so much that it should not wait
}

func (c *changes) init(t totals) {
	c.nextIno.Store(uint64(t.inoCeiling))
	c.inoCeiling.Store(uint64(t.inoCeiling))
	c.any, c.urgent = make(chan struct{}, 1), make(chan struct{}, 1)
}

func notify(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func (c *changes) signal() { notify(c.any) }

func (c *changes) hurry() {
	notify(c.any)
	notify(c.urgent)
}

// markDirty has the next commit record n, which is locked.
func (v *Volume) markDirty(n *node) {
	n.altered = true
	v.markAccessed(n)
}

// markAccessed is markDirty for a change that no snapshot holds.
func (v *Volume) markAccessed(n *node) {
	if n.dirty {
		return
	}
	n.dirty = true
	v.pin(n)
	c := &v.changes
	c.mu.Lock()
	c.nodes = append(c.nodes, n)
	c.mu.Unlock()
	c.count.Add(1)
	c.signal()
}

// touch marks n as changed at t.
func (v *Volume) touch(n *node, t Time) {
	n.Ctime = t
	v.markDirty(n)
}

// modify marks the content of n as changed at t.
func (v *Volume) modify(n *node, t Time) {
	n.Mtime = t
	v.touch(n, t)
}

// overdue reports whether changes have piled up so far that more must wait.
func (v *Volume) overdue() bool {
	bytes := v.tree.Bytes() + v.chunks.UncommittedBytes() + v.changes.count.Load()*dirtyNodeCost
	if bytes > v.budget.uncommitted {
		v.changes.hurry()
	}
	return bytes > 2*v.budget.uncommitted
}

// newIno hands out a number. A crash cannot bring it back, because a commit has
// already put the ceiling above it.
func (v *Volume) newIno() (Ino, error) {
	ino := v.changes.nextIno.Add(1) - 1
	if Ino(ino) > MaxIno {
		return 0, ErrNoSpace
	}
	for ino >= v.changes.inoCeiling.Load() {
		if err := v.commit(); err != nil {
			return 0, err
		}
	}
	return Ino(ino), nil
}

// recordNodes moves the changed nodes into the tree's layer. The caller holds
// v.committing.
func (v *Volume) recordNodes(stale *staleMarker) {
	c := &v.changes
	c.mu.Lock()
	nodes := c.nodes
	c.nodes = make([]*node, 0, len(nodes)/2)
	c.mu.Unlock()
	for _, n := range nodes {
		n.mu.Lock()
		var next usage
		if !n.gone {
			record := n.durable()
			next = record.usage()
			v.tree.Set(inodeKey(n.ino), record.encode())
		} else if n.counted != next {
			v.tree.Delete(inodeKey(n.ino))
		}
		v.totals.replace(n.counted, next)
		stale.note(n)
		n.counted, n.dirty, n.altered = next, false, false
		v.unlock(n)
	}
	c.count.Add(-int64(len(nodes)))
}
