package store

import (
	"context"
	"errors"

	"cdmifs/store/internal/kv"
)

// The tree is checked in constant memory. Every name that an inode claims must
// be an entry that points back to it, and there must be as many entries as
// claims: so entries and claims match one to one.

func (c *checker) checkLinks(i *inode) error {
	c.xattrNames += i.xattrNames
	c.values += int64(i.queue.next - i.queue.cleared)
	if i.Roles&IsEnlisted != 0 {
		c.enlisted++
	}
	if i.Roles&hasLock != 0 {
		c.locked++
	}
	if i.Ino.isSideTree() { // its name is no entry
		return c.checkDirectory(i)
	}
	var claimed uint32
	var failure error
	err := eachLink(c.view, i, func(at link) bool {
		if claimed++; at != i.home {
			c.extraLinks++
		}
		failure = c.checkClaim(i, at)
		return failure == nil
	})
	c.entries += int64(claimed)
	switch {
	case i.Links == 0:
		c.orphans++
		if _, err := c.view.Get(orphanKey(i.Ino)); err != nil || claimed > 0 {
			c.report(describe(c.view, i), "it counts no links, but is not listed as deleted")
		}
	case i.Mode.IsDir():
		failure = errors.Join(failure, c.checkDirectory(i))
	case claimed != i.Links:
		c.report(describe(c.view, i), "it counts %d links, but has %d names", i.Links, claimed)
	}
	return errors.Join(err, failure)
}

func (c *checker) checkClaim(i *inode, at link) error {
	record, err := c.view.Get(nameKey(at.dir, at.name))
	if err != nil && !errors.Is(err, kv.ErrNotFound) {
		return err
	}
	if e, err := decodeByName(at.name, record); err != nil || e.Ino != i.Ino || e.Type != i.Mode.Type() {
		path, _ := pathOf(c.view, at)
		c.report(path, "the directory does not list inode %d under this name", i.Ino)
	}
	return nil
}

func (c *checker) checkDirectory(dir *inode) error {
	if _, whole := pathOf(c.view, dir.home); !whole && dir.Ino != Root {
		c.report(describe(c.view, dir), "it cannot be reached from the root")
	}
	entries, links := int64(0), uint32(2)
	err := kv.Each(c.view, makeKey(positionPrefix, "", uint64(dir.Ino)), func(key, value []byte) error {
		e, err := decodeByPosition(kv.Key(key), value)
		if entries++; e.Type == TypeDir {
			links++
		}
		record, _ := c.view.Get(nameKey(dir.Ino, e.Name)) // what is missing does not decode
		if twin, twinErr := decodeByName(e.Name, record); err != nil || twinErr != nil || twin != e || e.Position > dir.lastPosition {
			c.report(describe(c.view, dir), "its listing and its names disagree about %q", e.Name)
		}
		return nil
	})
	if c.listed += entries; entries != dir.Entries || links != dir.Links {
		c.report(describe(c.view, dir), "it counts %d entries and %d links, but has %d and %d", dir.Entries, dir.Links, entries, links)
	}
	return err
}

// checkKeyCounts finds keys that no inode accounts for.
func (c *checker) checkKeyCounts(ctx context.Context) error {
	if c.listed != c.entries {
		c.report("", "the directories list %d entries, but the inodes have %d names", c.listed, c.entries)
	}
	one := func([]byte) int64 { return 1 }
	for _, kind := range []struct {
		prefix kv.Key
		what   string
		want   int64
		weigh  func(key []byte) int64
	}{
		{namePrefix, "names", c.entries, one},
		{positionPrefix, "listed entries", c.entries, one},
		{linkPrefix, "extra links", c.extraLinks, one},
		{valuePrefix, "values of queues", c.values, one},
		{enlistedPrefix, "active jobs and queues", c.enlisted, one},
		{eventPrefix, "events", c.events, one},
		{fieldPrefix, "fields of no file", 0, func(key []byte) int64 {
			ino, _ := splitKey(key)
			if owner, err := readInode(c.view, Ino(ino)); err != nil || !owner.fields {
				return 1
			}
			return 0
		}},
		{aliasPrefix, "IDs of no file", 0, func(key []byte) int64 {
			record, _ := c.view.Get(kv.Key(key)) // what is missing names no inode
			if id, _ := c.view.Get(fieldKey(aliasOwner(record), AliasField)); string(id) != string(key[len(aliasPrefix):]) {
				return 1
			}
			return 0
		}},
		{lockPrefix, "locks", c.locked, func(key []byte) int64 {
			if ino, _ := splitKey(key); Ino(ino).IsSnapshot() && !c.snapshots.deleted(Ino(ino)) {
				return 0
			}
			return 1
		}},
		{basisPrefix, "marks of no directory", 0, func(key []byte) int64 {
			ino, _ := splitKey(key)
			if owner, err := readInode(c.view, Ino(ino)); err != nil || !owner.Mode.IsDir() {
				return 1
			}
			return 0
		}},
		{orphanPrefix, "deleted files", c.orphans, one},
		{xattrPrefix, "bytes of attribute names", c.xattrNames, func(key []byte) int64 {
			_, name := splitKey(key)
			return int64(len(name)) + 1
		}},
	} {
		var got int64
		err := kv.Each(c.view, kind.prefix, func(key, _ []byte) error {
			got += kind.weigh(key)
			return ctx.Err()
		})
		if err != nil {
			return err
		}
		if got != kind.want {
			c.report("", "the metadata holds %d %s, but the inodes account for %d", got, kind.what, kind.want)
		}
	}
	return nil
}
