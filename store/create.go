package store

import "strings"

// recordGrowth is the disk that a new record is taken to need.
const recordGrowth = 1 << 10

// Spec describes a new file of any type.
type Spec struct {
	Owner Owner
	Mode  Mode
	// Umask applies unless the directory has a default ACL.
	Umask  Mode
	Rdev   uint32 // of a device
	Target string // of a symlink
}

func (s *Spec) check() error {
	switch s.Mode.Type() {
	case TypeRegular, TypeDir, TypeFIFO, TypeSocket, TypeChar, TypeBlock:
		return nil
	case TypeSymlink:
		if len(s.Target) > MaxTarget {
			return ErrNameTooLong
		}
		if s.Target != "" && !strings.Contains(s.Target, "\x00") {
			return nil
		}
	}
	return ErrInvalid
}

// inode returns the record of a file made in parent, with no link yet.
func (s *Spec) inode(ino Ino, parent *inode, t Time) inode {
	i := inode{Attr: Attr{Ino: ino, Mode: s.Mode & (typeMask | permMask), Owner: s.Owner, Atime: t, Mtime: t, Ctime: t, Btime: t}}
	switch {
	case i.Mode.Type() == TypeSymlink:
		i.Mode, i.target, i.Size = TypeSymlink|rwxMask, s.Target, int64(len(s.Target))
	case parent.inherited == nil:
		i.Mode &^= s.Umask & rwxMask
	default:
		i.Mode &= Mode(parent.inherited.Mode()) | ^rwxMask
		i.access = parent.inherited.WithMode(uint32(i.Mode))
	}
	if parent.Mode&setgid != 0 {
		i.GID = parent.GID
	}
	switch i.Mode.Type() {
	case TypeDir:
		i.Mode, i.inherited = i.Mode|parent.Mode&setgid, parent.inherited
	case TypeChar, TypeBlock:
		i.Rdev = s.Rdev
	}
	return i
}

// prepare does the part of making a file that may wait for a commit.
func (v *Volume) prepare(spec *Spec) (Ino, error) {
	if err := spec.check(); err != nil {
		return 0, err
	}
	if err := v.admit(recordGrowth + int64(len(spec.Target))); err != nil {
		return 0, err
	}
	return v.newIno()
}

// newNode returns a pinned and locked node. Its lock breaks no order: nobody
// else knows its number yet.
func (v *Volume) newNode(record inode) *node {
	item, _ := v.nodes.Get(record.Ino, func(item *nodeItem) error { // only this could fail
		item.Value.item, item.Value.ino, item.Value.inode = item, record.Ino, record
		return nil
	})
	v.inodes.Add(1)
	item.Value.mu.Lock()
	return &item.Value
}

// Create makes a file of any type under a free name.
func (v *Volume) Create(dir Ino, name string, spec Spec) (Attr, error) {
	ino, err := v.prepare(&spec)
	if err != nil {
		return Attr{}, err
	}
	v.gate.RLock()
	defer v.gate.RUnlock()
	set, at := lockSet{volume: v}, slot{link: link{dir, name}}
	defer set.drop()
	switch err := v.lockSlots(&set, &at); {
	case err != nil:
		return Attr{}, err
	case at.child != nil:
		return Attr{}, ErrExists
	case spec.Mode.IsDir() && at.parent.Links >= MaxLinks:
		return Attr{}, ErrTooManyLinks
	}
	return v.createAt(&at, ino, &spec, now()), nil
}

func (v *Volume) createAt(at *slot, ino Ino, spec *Spec, t Time) Attr {
	n := v.newNode(spec.inode(ino, &at.parent.inode, t))
	defer v.unlock(n)
	if n.Links = 1; n.Mode.IsDir() {
		n.Links = 2
	}
	v.attach(at, n, t)
	return n.Attr
}

// CreateNameless makes a file as Create would in dir, but with no name. It lasts
// until Forget, unless Link gives it one.
func (v *Volume) CreateNameless(dir Ino, spec Spec) (Attr, error) {
	if spec.Mode.Type() != TypeRegular {
		return Attr{}, ErrInvalid
	}
	ino, err := v.prepare(&spec)
	if err != nil {
		return Attr{}, err
	}
	v.gate.RLock()
	defer v.gate.RUnlock()
	parent, err := v.locked(dir)
	if err != nil {
		return Attr{}, err
	}
	defer v.unlock(parent)
	if !parent.Mode.IsDir() {
		return Attr{}, ErrNotDir
	}
	n := v.newNode(spec.inode(ino, &parent.inode, now()))
	defer v.unlock(n)
	v.makeOrphan(n)
	return n.Attr, nil
}

// Link gives a file another name.
func (v *Volume) Link(ino, dir Ino, name string) (Attr, error) {
	if err := v.admit(recordGrowth); err != nil {
		return Attr{}, err
	}
	v.gate.RLock()
	defer v.gate.RUnlock()
	n, err := v.node(ino)
	if err != nil {
		return Attr{}, err
	}
	defer v.release(n)
	set, at := lockSet{volume: v}, slot{link: link{dir, name}}
	defer set.drop()
	if _, err := set.add(ino); err != nil {
		return Attr{}, err
	}
	switch err := v.lockSlots(&set, &at); {
	case err != nil:
		return Attr{}, err
	case n.gone:
		return Attr{}, ErrNotFound
	case at.child != nil:
		return Attr{}, ErrExists
	case n.Mode.IsDir():
		return Attr{}, ErrNotPermitted
	case n.Links >= MaxLinks:
		return Attr{}, ErrTooManyLinks
	case n.lost != nil:
		return Attr{}, n.lost
	}
	v.adopt(n)
	n.Links++
	v.attach(&at, n, now())
	return n.Attr, nil
}
