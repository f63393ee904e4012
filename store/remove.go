package store

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"cdmifs/store/internal/kv"
)

// orphans are the inodes that have no name and have not been forgotten. A
// process can still reach one through a descriptor that the store never hears
// of, such as its working directory, so only the front knows when it may go.
type orphans struct {
	mu      sync.Mutex
	waiting map[Ino]*node // each pinned
}

// Unlink removes a name of anything but a directory.
func (v *Volume) Unlink(dir Ino, name string) error { return v.remove(link{dir, name}, false) }

// Rmdir removes an empty directory.
func (v *Volume) Rmdir(dir Ino, name string) error { return v.remove(link{dir, name}, true) }

func (v *Volume) remove(name link, isDir bool) error {
	if err := v.admit(0); err != nil {
		return err
	}
	v.gate.RLock()
	defer v.gate.RUnlock()
	set, at := lockSet{volume: v}, slot{link: name}
	defer set.drop()
	if err := v.lockSlots(&set, &at); err != nil {
		return err
	}
	if at.child == nil {
		return ErrNotFound
	}
	if err := checkRemovable(at.child, isDir); err != nil {
		return err
	}
	t := now()
	v.unlink(&at, t)
	v.vacate(&at, t)
	return nil
}

// checkRemovable applies to a name that is removed, or replaced by a rename.
func checkRemovable(n *node, asDir bool) error {
	switch {
	case asDir && !n.Mode.IsDir():
		return ErrNotDir
	case !asDir && n.Mode.IsDir():
		return ErrIsDir
	case n.entries > 0:
		return ErrNotEmpty
	}
	return nil
}

// unlink takes the slot's name from its child for good.
func (v *Volume) unlink(at *slot, t Time) {
	n := at.child
	v.detach(at, t)
	if n.Links--; n.Links == 0 || n.Mode.IsDir() {
		v.makeOrphan(n)
	}
}

func (v *Volume) makeOrphan(n *node) {
	n.Links, n.orphan = 0, true
	v.tree.Insert(orphanKey(n.ino), present)
	v.markDirty(n)
	v.pin(n)
	v.orphans.mu.Lock()
	defer v.orphans.mu.Unlock()
	v.orphans.waiting[n.ino] = n
}

// adopt ends the orphanhood of n, if it is one.
func (v *Volume) adopt(n *node) {
	if !n.orphan {
		return
	}
	n.orphan, n.forgotten = false, false
	v.tree.Delete(orphanKey(n.ino))
	if v.takeOrphan(n.ino) != nil {
		v.release(n)
	}
}

func (v *Volume) takeOrphan(ino Ino) *node {
	v.orphans.mu.Lock()
	defer v.orphans.mu.Unlock()
	n := v.orphans.waiting[ino]
	delete(v.orphans.waiting, ino)
	return n
}

// Forget says that the front no longer refers to ino. If that has no name, it
// goes as soon as it is closed. For any other inode the call costs next to nothing.
func (v *Volume) Forget(ino Ino) {
	if n := v.takeOrphan(ino); n != nil {
		n.mu.Lock()
		n.forgotten = n.orphan
		n.mu.Unlock()
		v.purge(n, false)
		v.release(n)
	}
}

// forgetAll ends every orphan, open or not, as the volume closes.
func (v *Volume) forgetAll() {
	for _, ino := range slices.Collect(maps.Keys(v.orphans.waiting)) {
		n := v.takeOrphan(ino)
		v.purge(n, true)
		v.release(n)
	}
}

// purge deletes an orphan that nothing refers to. Its chunks are left to the
// collector, so the cost does not depend on its size.
func (v *Volume) purge(n *node, force bool) {
	v.gate.RLock()
	defer v.gate.RUnlock()
	n.storing.Lock()
	defer n.storing.Unlock()
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.orphan || (!force && (!n.forgotten || n.opens > 0)) {
		return
	}
	names, err := v.xattrNames(n)
	if err != nil { // it stays an orphan, for the next opening
		v.log.Error("a deleted file cannot be cleared away", "inode", n.ino, "cause", err)
		return
	}
	for _, name := range names {
		v.tree.Delete(xattrKey(n.ino, name))
	}
	v.tree.Delete(orphanKey(n.ino))
	v.dropUnstored(n)
	v.collector.release(n.content.DataBytes())
	v.inodes.Add(-1)
	n.gone, n.orphan, n.content = true, false, nil
	v.markDirty(n)
}

// purgeOrphans clears away the files that were open and deleted at a crash.
func (v *Volume) purgeOrphans() error {
	if v.opts.ReadOnly {
		return nil
	}
	return kv.Each(v.meta, orphanPrefix, func(key, _ []byte) error {
		ino, _ := splitKey(key)
		n, err := v.node(Ino(ino))
		if errors.Is(err, ErrStale) || errors.Is(err, ErrCorrupt) {
			return nil // damage is for Check to report, and must not stop a mount
		} else if err != nil {
			return fmt.Errorf("clear away deleted files: %w", err)
		}
		defer v.release(n)
		n.orphan = n.Links == 0
		v.purge(n, true)
		return v.admit(0)
	})
}
