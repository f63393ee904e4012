package store

import (
	"errors"
	"fmt"
	"strings"

	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/wire"
)

// Position orders the entries of a directory by when they were made. An entry
// keeps its position for life, so a listing can go on from any position,
// whatever was added or removed since.
type Position int64

// Entry is a name in a directory.
type Entry struct {
	Name     string
	Ino      Ino
	Shared   Ino // as in Attr
	Type     Mode
	Position Position
}

const typeShift = 12

// An entry is stored twice: by name for look-ups, and by position for listings.
func (e Entry) head() []byte {
	return wire.AppendCounts(append(make([]byte, 0, 12+len(e.Name)), byte(e.Type>>typeShift)), e.Ino)
}

func readEntryHead(r *wire.Reader) Entry {
	return Entry{Type: Mode(r.Uint(uint64(typeMask>>typeShift))) << typeShift, Ino: Ino(r.Uint(uint64(MaxIno)))}
}

func decodeByName(name string, record []byte) (Entry, error) {
	r := wire.NewReader(record)
	e := readEntryHead(&r)
	e.Name, e.Position = name, Position(r.Count())
	return e, r.End()
}

func decodeByPosition(key kv.Key, record []byte) (Entry, error) {
	r, position := wire.NewReader(record), wire.NewReader([]byte(key[max(0, len(key)-8):]))
	e := readEntryHead(&r)
	e.Name, e.Position = string(r.Rest()), Position(position.Fixed64())
	return e, r.End()
}

func checkName(name string) error {
	switch {
	case len(name) > MaxName:
		return ErrNameTooLong
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return ErrInvalid
	}
	return nil
}

// entry returns the entry at a name, or the zero Entry.
func (v *Volume) entry(at link) (Entry, error) {
	if err := checkName(at.name); err != nil {
		return Entry{}, err
	} else if !at.dir.IsLive() {
		return v.frozenEntry(at)
	}
	record, err := v.tree.Get(nameKey(at.dir, at.name))
	if errors.Is(err, kv.ErrNotFound) {
		return Entry{}, nil
	} else if err != nil {
		return Entry{}, err
	}
	return decodeByName(at.name, record)
}

// Lookup returns the attributes of what a directory holds under name.
func (v *Volume) Lookup(dir Ino, name string) (Attr, error) {
	for previous := (Entry{}); ; {
		e, err := v.entry(link{dir, name})
		switch {
		case err != nil:
			return Attr{}, err
		case e.Ino == 0:
			return Attr{}, ErrNotFound
		case e == previous:
			return Attr{}, missingInode(e)
		}
		// It may have been removed or replaced meanwhile.
		if attr, err := v.Attr(e.Ino); !errors.Is(err, ErrStale) {
			return attr, err
		}
		previous = e
	}
}

func missingInode(e Entry) error {
	return fmt.Errorf("%w: inode %d of %q is missing", ErrCorrupt, e.Ino, e.Name)
}

// slot is a name in a directory, with the nodes on either side of it.
type slot struct {
	link
	parent *node
	entry  Entry
	child  *node // nil if the name is free
	// above is what the directory is under, its own lock included.
	above Lock
}

// lockSlots locks the directories and the children of the slots, together with
// what the set already holds.
func (v *Volume) lockSlots(set *lockSet, slots ...*slot) error {
	held := make([]Ino, 0, len(set.nodes))
	for _, n := range set.nodes[:set.count] {
		held = append(held, n.ino)
	}
	for {
		// Locks are taken in order, so the children are found first, and then
		// checked against the directories' versions.
		var versions [2]uint64
		for i, s := range slots {
			var err error
			if versions[i], err = v.fillSlot(set, s); err != nil {
				return err
			}
		}
		set.lock()
		current := true
		for i, s := range slots {
			current = current && s.parent.version.Load() == versions[i]
		}
		if current {
			return checkSlots(slots)
		}
		set.drop()
		for _, ino := range held {
			if _, err := set.add(ino); err != nil {
				return err
			}
		}
	}
}

func (v *Volume) fillSlot(set *lockSet, s *slot) (version uint64, err error) {
	if s.parent, err = set.add(s.dir); errors.Is(err, ErrStale) {
		return 0, ErrNotFound
	} else if err != nil {
		return 0, err
	}
	if s.above, err = v.lockOver(s.parent); err != nil {
		return 0, err
	}
	version, s.child = s.parent.version.Load(), nil
	if s.entry, err = v.entry(s.link); err != nil || s.entry.Ino == 0 {
		return version, err
	}
	if s.child, err = set.add(s.entry.Ino); errors.Is(err, ErrStale) {
		err = nil // checkSlots tells a race from damage
	}
	return version, err
}

func checkSlots(slots []*slot) error {
	for _, s := range slots {
		switch {
		case !s.parent.Mode.IsDir():
			return ErrNotDir
		case s.parent.Links == 0:
			return ErrNotFound
		case s.child == nil && s.entry.Ino != 0:
			return missingInode(s.entry)
		}
	}
	return nil
}

// attach makes the slot name child. A name that was taken keeps its position,
// so that a listing under way shows it once.
func (v *Volume) attach(s *slot, child *node, t Time) {
	dir, putName, putPosition := s.parent, v.tree.Set, v.tree.Set
	if s.entry.Ino == 0 {
		dir.Entries++
		putName = v.tree.Insert
	}
	if s.entry.Position == 0 {
		dir.lastPosition++
		s.entry.Position, putPosition = dir.lastPosition, v.tree.Insert
	}
	s.entry = Entry{Name: s.name, Ino: child.ino, Type: child.Mode.Type(), Position: s.entry.Position}
	putName(nameKey(s.dir, s.name), wire.AppendCounts(s.entry.head(), s.entry.Position))
	putPosition(positionKey(s.dir, s.entry.Position), append(s.entry.head(), s.name...))
	if child.Mode.IsDir() {
		dir.Links++
	}
	if child.home == (link{}) {
		child.home = s.link
	} else {
		v.tree.Set(linkKey(child.ino, s.link), present)
	}
	if child.unstored != nil {
		child.unstored.renamed = true
	}
	s.child = child
	v.touch(child, t)
	v.modify(dir, t)
	dir.version.Add(1)
}

// detach undoes the child's side of attach. The caller then attaches another
// child to the slot, or vacates it.
func (v *Volume) detach(s *slot, t Time) {
	if s.child.Mode.IsDir() {
		s.parent.Links--
	}
	if s.child.home == s.link {
		s.child.home = link{}
	} else {
		v.tree.Delete(linkKey(s.child.ino, s.link))
	}
	v.touch(s.child, t)
}

func (v *Volume) vacate(s *slot, t Time) {
	v.tree.Delete(nameKey(s.dir, s.name))
	if s.entry.Position != 0 {
		v.tree.Delete(positionKey(s.dir, s.entry.Position))
	}
	v.snapshots.noteVacated(s.link)
	s.parent.Entries--
	v.modify(s.parent, t)
	s.parent.version.Add(1)
}
