package store

import (
	"container/list"
	"errors"
	"fmt"
	"time"

	"cdmifs/store/internal/content"
)

// unstored is the writes to a file that its content map lacks. It is guarded by
// the node's lock.
type unstored struct {
	active content.Dirty
	// frozen is being stored, and lies beneath active. Until that is done it
	// changes only under node.storing as well.
	frozen content.Dirty

	// size and mtime are what a commit may record: they fit the content map.
	size  int64
	mtime Time
	// first is the time of the first write since everything was stored.
	first time.Time
	// since is when the writes in active began.
	since time.Time

	finished bool // the writer closed the file or set its time
	renamed  bool // no commit may happen before the writes so far are stored
	renaming bool // the same, for the writes in frozen

	cost  int64         // that writeBehind counts for it
	place *list.Element // in writeBehind.files
}

// durable returns n as a commit may record it: a crash must never leave a size
// or an mtime that vouches for data which was still in memory.
func (n *node) durable() inode {
	record := n.inode
	if u := n.unstored; u != nil {
		record.Size, record.Mtime, record.Provisional = u.size, u.mtime, false
	}
	return record
}

func (v *Volume) unstoredOf(n *node, t time.Time) *unstored {
	if n.unstored == nil {
		n.unstored = &unstored{size: n.Size, mtime: n.Mtime, first: t, since: t}
		n.Provisional = true
		v.pin(n)
		v.behind.enter(n)
	}
	return n.unstored
}

// dropUnstored forgets the buffered writes of n. The caller holds n.storing too.
func (v *Volume) dropUnstored(n *node) {
	if u := n.unstored; u != nil {
		u.active.Release()
		u.frozen.Release()
		v.accountFor(n)
		v.behind.leave(u)
		n.unstored, n.Provisional = nil, false
		v.release(n)
	}
}

// storeFile turns the writes so far into chunks. With keepTail it may leave the
// end of a stream, whose cut depends on what comes next.
func (v *Volume) storeFile(n *node, keepTail bool) error {
	n.storing.Lock()
	defer n.storing.Unlock()
	return v.storeLocked(n, keepTail)
}

func (v *Volume) storeLocked(n *node, keepTail bool) error {
	v.deriving.RLock()
	defer v.deriving.RUnlock()

	n.mu.Lock()
	u := n.unstored
	if u == nil {
		n.mu.Unlock()
		return nil
	}
	old, size, mtime, renamed, began := n.content, n.Size, n.Mtime, u.renamed, time.Now()
	keepTail = keepTail && !u.finished && !renamed
	u.frozen, u.active, u.since = u.active, content.Dirty{}, began
	u.renamed, u.renaming = false, renamed
	v.accountFor(n)
	n.mu.Unlock()

	stored, err := v.content.Store(old, &u.frozen, size, keepTail)

	n.mu.Lock()
	defer n.mu.Unlock()
	u.renaming = false
	switch {
	case errors.Is(err, ErrCorrupt):
		v.loseWrites(n, err)
		return nil
	case err != nil:
		u.active.Restore(&u.frozen)
		u.renamed = u.renamed || renamed
	case stored.Partial:
		// The content has changed, but not by all the writes up to any one time.
		u.size, u.mtime = max(u.size, stored.Tail.Off), TimeOf(u.first.Add(-1))
		u.active.Underlay(&u.frozen, stored.Tail)
	default:
		u.size, u.mtime, u.first = size, mtime, began.Add(1)
	}
	u.frozen.Release()
	if err == nil {
		v.setContent(n, stored)
	}
	if u.active.Empty() {
		v.dropUnstored(n)
	} else {
		n.Used = min(n.Size, n.content.DataBytes()+u.active.Memory())
		v.accountFor(n)
	}
	v.behind.noteOutcome(fullOr(err))
	return fullOr(err)
}

func (v *Volume) setContent(n *node, stored content.Stored) {
	n.content, n.Used = stored.Map, stored.Map.DataBytes()
	v.collector.release(stored.Replaced)
	v.markDirty(n)
}

// loseWrites gives up on writes that can never be stored, because the map around
// them is damaged. Keeping them would hold up every commit for good.
func (v *Volume) loseWrites(n *node, cause error) {
	err := fmt.Errorf("writes to inode %d could not be stored: %w", n.ino, cause)
	v.log.Error("writes were lost to damage; replace the file whole", "inode", n.ino, "cause", cause)
	if n.writers > 0 {
		n.lost = err
	}
	v.behind.noteLoss(err)
	n.Size, n.Used = n.unstored.size, n.content.DataBytes()
	v.dropUnstored(n)
	v.modify(n, now())
}

// loseWriteBack notes that pages of a mapping could not be stored. Their writer
// has had no error and may have closed the file, so whatever would vouch for
// them fails from now on.
func (v *Volume) loseWriteBack(n *node, cause error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.lostForGood || n.Roles&(IsSealed|IsQueue) != 0 {
		return
	}
	v.log.Error("writes through a mapping were lost; replace the file whole", "inode", n.ino, "name", n.home.name, "cause", cause)
	n.lost, n.lostForGood = fmt.Errorf("mapped writes to %q (inode %d) were lost: %w", n.home.name, n.ino, cause), true
	v.pin(n)
	v.behind.noteLoss(n.lost)
	v.modify(n, now())
}

func (v *Volume) forgetLoss(n *node) {
	if n.lostForGood {
		v.release(n)
	}
	n.lost, n.lostForGood = nil, false
}
