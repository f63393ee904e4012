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
func (a Actor) Unlink(dir Ino, name string) error { return a.Remove(dir, Entry{Name: name}) }

// Rmdir removes an empty directory.
func (a Actor) Rmdir(dir Ino, name string) error {
	return a.Remove(dir, Entry{Name: name, Type: TypeDir})
}

// Remove removes a file or an empty directory. If the entry has an inode, its name
// must not have passed to another.
func (a Actor) Remove(dir Ino, e Entry) error {
	return a.RemoveWith(dir, e, nil)
}

// RemoveWith is Remove, in one step with values for queues if any are given.
func (a Actor) RemoveWith(dir Ino, e Entry, puts []Put) error {
	change, err := a.remove(dir, e, Time{}, puts)
	a.announce(change)
	return err
}

// RemoveUnchanged is Remove, unless the file has changed since it had the attributes seen. It then gives ErrChanged.
func (a Actor) RemoveUnchanged(dir Ino, name string, seen Attr) error {
	change, err := a.remove(dir, Entry{Name: name, Ino: seen.Ino, Type: seen.Mode.Type()}, seen.Ctime, nil)
	a.announce(change)
	return err
}

// RemoveEach is Remove for several entries, with an error for each. The kernel hears of them together.
func (a Actor) RemoveEach(dir Ino, entries []Entry) []error {
	if attr, _ := a.v.Attr(dir); attr.Entries <= 4*int64(len(entries)) { // any fault shows below
		a.v.tree.Warm(nameKey(dir, ""), nameKey(dir, ""), 8*len(entries))
	}
	changes, errs := make([]Stale, 0, len(entries)), make([]error, len(entries))
	for i, e := range entries {
		var change Stale
		if change, errs[i] = a.remove(dir, e, Time{}, nil); errs[i] == nil {
			changes = append(changes, change)
		}
	}
	a.announce(changes...)
	return errs
}

// remove goes ahead only if the file has ifCtime, unless that is zero.
func (a Actor) remove(dir Ino, e Entry, ifCtime Time, puts []Put) (Stale, error) {
	var attr Attr
	unlink := func() (err error) {
		attr, err = a.unlinkName(dir, e, ifCtime)
		return err
	}
	err := a.v.applyAfter(&Step{Put: puts}, unlink)
	// No FORGET may ever come for a file that the kernel did not remove.
	gone := err == nil && !a.checked && attr.Links == 0 && a.v.forget(attr.Ino)
	return Stale{Ino: attr.Ino, Mode: attr.Mode, Dir: dir, Name: e.Name, Gone: gone}, err
}

func (a Actor) unlinkName(dir Ino, e Entry, ifCtime Time) (Attr, error) {
	v := a.v
	set, at := lockSet{volume: v}, slot{link: link{dir, e.Name}}
	defer set.drop()
	if err := v.lockSlots(&set, &at); err != nil {
		return Attr{}, err
	}
	if at.child == nil || (e.Ino != 0 && e.Ino != at.child.ino) {
		return Attr{}, ErrNotFound
	}
	if err := a.mayChange(&at); err != nil {
		return Attr{}, err
	}
	if err := v.checkRemovable(&at, e.Type.IsDir()); err != nil {
		return Attr{}, err
	}
	if ifCtime != (Time{}) && ifCtime != at.child.Ctime {
		return Attr{}, ErrChanged
	}
	t := now()
	a.unlink(&at, t)
	v.vacate(&at, t)
	return at.child.Attr, nil
}

// checkRemovable applies to a name that is removed, or replaced by a rename.
func (v *Volume) checkRemovable(at *slot, asDir bool) error {
	n := at.child
	own, err := v.ownLock(n)
	if err != nil {
		return err
	}
	if err := at.above.forbidsDeletion(); err != nil {
		return err
	}
	if err := own.forbidsDeletion(); err != nil {
		return err
	}
	switch {
	case asDir && !n.Mode.IsDir():
		return ErrNotDir
	case !asDir && n.Mode.IsDir():
		return ErrIsDir
	case n.Entries > 0:
		return ErrNotEmpty
	case asDir && v.snapshots.newest(n.ino) != nil:
		v.log.Warn("a directory was not removed", "name", at.name, "inode", n.ino, "cause", ErrHasSnapshots)
		return ErrHasSnapshots
	}
	return nil
}

// unlink takes the slot's name from its child for good.
func (a Actor) unlink(at *slot, t Time) {
	n := at.child
	a.tell(Deleted, n, at.link)
	if n.Mode.IsDir() {
		a.v.journal.remember(n)
	}
	a.v.detach(at, t)
	if n.Links--; n.Links == 0 || n.Mode.IsDir() {
		a.v.makeOrphan(n)
		a.v.watchers.disturb(n)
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
func (v *Volume) Forget(ino Ino) { v.forget(ino) }

func (v *Volume) forget(ino Ino) (gone bool) {
	n := v.takeOrphan(ino)
	if n == nil {
		return false
	}
	defer v.release(n)
	n.mu.Lock()
	n.forgotten = n.orphan
	n.mu.Unlock()
	return v.purge(n, false)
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
func (v *Volume) purge(n *node, force bool) (gone bool) {
	for from := fieldKey(n.ino, ""); ; {
		gone, more, err := v.purgeStep(n, force, &from)
		if more && err == nil {
			err = v.admit(0)
		}
		if err != nil { // it stays an orphan, for the next opening
			v.log.Error("a deleted file cannot be cleared away", "inode", n.ino, "cause", err)
		}
		if !more || err != nil {
			return gone
		}
	}
}

// purgeStep is bounded, since a queue can have millions of keys.
func (v *Volume) purgeStep(n *node, force bool, fieldsFrom *kv.Key) (gone, more bool, err error) {
	v.gate.RLock()
	defer v.gate.RUnlock()
	n.storing.Lock()
	defer n.storing.Unlock()
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.orphan || (!force && (!n.forgotten || n.opens > 0)) {
		return false, false, nil
	}
	if !n.clearing {
		if err := v.dropAlias(n); err != nil {
			return false, false, err
		}
	}
	n.clearing = true
	n.queue.first, n.queue.start = n.queue.next, n.queue.end
	if more, err = v.clearFields(n, fieldKey(n.ino, ""), fieldsFrom); more || err != nil || v.clearValues(n) {
		return false, true, err
	}
	if more, err = v.clearBasis(n); more || err != nil {
		return false, true, err
	}
	names, err := v.xattrNames(n)
	if err != nil {
		return false, false, err
	}
	if n.Roles&hasLock != 0 {
		v.tree.Delete(lockKey(n.ino))
	}
	v.setRoles(n, n.Roles&^IsEnlisted)
	for _, name := range names {
		v.tree.Delete(xattrKey(n.ino, name))
	}
	v.tree.Delete(orphanKey(n.ino))
	v.dropUnstored(n)
	v.forgetLoss(n)
	v.collector.release(n.content.DataBytes())
	v.inodes.Add(-1)
	n.gone, n.orphan, n.content = true, false, nil
	return true, false, nil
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
