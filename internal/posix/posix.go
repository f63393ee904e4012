// Package posix holds what rsync -aHAX keeps of a file beside its content, and the one rule
// for how much of that a user can restore: only an admin gains an owner, a device or a privilege.
package posix

import (
	"bytes"
	"slices"
	"strings"

	"cdmifs/store"
	"cdmifs/xattrmap"
)

// MaxXattrs bounds the names and values of one file's attributes together.
const MaxXattrs = 4 << 20

// The bits of a mode beside its type.
const (
	Setuid store.Mode = 0o4000
	Setgid store.Mode = 0o2000
	Perms  store.Mode = 0o7777
)

// Facts describe a file.
type Facts struct {
	Mode store.Mode
	store.Owner
	Mtime, Atime store.Time
	Rdev         uint32
	Target       string
	// Xattrs are in order of name.
	Xattrs []store.Xattr
}

// Read returns the facts of a file in a volume, with the attributes that who may see.
func Read(v *store.Volume, who store.Actor, attr *store.Attr) (f Facts, err error) {
	f = Facts{Mode: attr.Mode, Owner: attr.Owner, Mtime: attr.Mtime, Atime: attr.Atime, Rdev: attr.Rdev}
	if f.Xattrs, err = who.Xattrs(attr.Ino, MaxXattrs); err == nil && f.Mode.Type() == store.TypeSymlink {
		f.Target, err = v.Target(attr.Ino)
	}
	f.SortXattrs()
	return f, err
}

// SortXattrs puts them in order.
func (f *Facts) SortXattrs() {
	slices.SortFunc(f.Xattrs, func(a, b store.Xattr) int { return strings.Compare(a.Name, b.Name) })
}

// IsDevice reports whether the file is one.
func (f *Facts) IsDevice() bool {
	return f.Mode.Type() == store.TypeChar || f.Mode.Type() == store.TypeBlock
}

// Spec returns what makes such a file, but for its attributes.
func (f *Facts) Spec() store.Spec {
	return store.Spec{Mode: f.Mode.Type() | 0o700, Rdev: f.Rdev, Target: f.Target}
}

// Rights are those of a user who restores files.
type Rights struct {
	Admin  bool
	UID    uint32
	Groups []uint32
}

// SetsGroup reports whether the user can give a file to a group.
func (r *Rights) SetsGroup(gid uint32) bool { return r.Admin || slices.Contains(r.Groups, gid) }

// SetsXattr reports whether the user can restore an attribute. Nobody restores those that cdmifs computes or acts on.
func (r *Rights) SetsXattr(name string) bool {
	if item, isUsers := xattrmap.Item(name); isUsers {
		return xattrmap.ClassOf(item, false) == xattrmap.Ordinary
	}
	return store.IsACL(name) || (r.Admin && (strings.HasPrefix(name, "trusted.") || strings.HasPrefix(name, "security.")))
}

// Reduce returns the facts as the user can restore them. The group counts only if SetsGroup says so.
func (r *Rights) Reduce(f Facts) Facts {
	if !r.Admin && !f.Mode.IsDir() && f.UID != r.UID {
		f.Mode &^= Setuid | Setgid
	}
	if !r.SetsGroup(f.GID) && !f.Mode.IsDir() {
		f.Mode &^= Setgid
	}
	if !r.Admin {
		f.UID = r.UID
	}
	f.Xattrs = slices.DeleteFunc(slices.Clone(f.Xattrs), func(x store.Xattr) bool { return !r.SetsXattr(x.Name) })
	return f
}

// Revision returns what gives a file of a volume the facts, as far as the user can.
func (r *Rights) Revision(f Facts) *store.Revision {
	f = r.Reduce(f)
	change := store.Change{Fields: store.SetMode | store.SetAtime | store.SetMtime, Mode: f.Mode, Owner: f.Owner, Atime: f.Atime, Mtime: f.Mtime}
	if r.Admin {
		change.Fields |= store.SetUID
	}
	if r.SetsGroup(f.GID) {
		change.Fields |= store.SetGID
	}
	if f.Mode.Type() == store.TypeSymlink {
		change.Mode = 0o777
	}
	return &store.Revision{Change: change, Xattrs: f.Xattrs, Clears: r.SetsXattr}
}

// Matches reports whether restoring want would leave have as it is, but for its atime.
func (r *Rights) Matches(want, have Facts) bool {
	mode, owner := have.Mode, have.UID
	want, have = r.Reduce(want), r.Reduce(have)
	if want.Mode.IsDir() && !r.SetsGroup(have.GID) { // chmod drops the bit
		want.Mode, mode = want.Mode&^Setgid, mode&^Setgid
	}
	return want.Mode == mode && want.Mtime == have.Mtime && (!r.Admin || want.UID == owner) && (want.GID == have.GID || !r.SetsGroup(want.GID)) &&
		slices.EqualFunc(want.Xattrs, have.Xattrs, func(a, b store.Xattr) bool { return a.Name == b.Name && bytes.Equal(a.Value, b.Value) })
}
