package store

import (
	"errors"
	"fmt"
	"strings"

	"cdmifs/store/internal/acl"
	"cdmifs/store/internal/kv"
)

const (
	accessACLName  = "system.posix_acl_access"
	defaultACLName = "system.posix_acl_default"
	capabilityName = "security.capability"

	// The names of the ACLs always have room in a list.
	mostXattrNames = MaxXattrList - int64(len(accessACLName)+len(defaultACLName)+2)
)

// The first byte of a record says whether the value was set with XattrText.
const (
	xattrPlain = iota
	xattrText
)

// XattrFlags qualify SetXattr. The first two are those of setxattr.
type XattrFlags uint32

// The flags.
const (
	XattrCreate XattrFlags = 1 << iota
	XattrReplace
	// XattrDropSetgid goes with an ACL set by someone outside the file's group.
	XattrDropSetgid
	// XattrText marks a value as a string, even if it reads as JSON.
	XattrText
)

func checkXattrName(name string) error {
	space, rest, _ := strings.Cut(name, ".")
	switch {
	case len(name) > MaxName:
		return ErrNameTooLong
	case name == accessACLName || name == defaultACLName:
		return nil
	case space == name || (space != "user" && space != "trusted" && space != "security"):
		// The kernel checks no permission for other system names.
		return ErrUnsupported
	case rest == "" || strings.Contains(rest, "\x00"):
		return ErrInvalid
	}
	return nil
}

// aclNamed returns the field that holds an attribute, if it is an ACL.
func (i *inode) aclNamed(name string) *acl.List {
	switch name {
	case accessACLName:
		return &i.access
	case defaultACLName:
		return &i.inherited
	}
	return nil
}

// Xattr returns the value of an extended attribute, which must not be changed.
func (v *Volume) Xattr(ino Ino, name string) ([]byte, error) {
	value, _, err := v.TaggedXattr(ino, name)
	return value, err
}

// TaggedXattr is Xattr, with XattrText if the value was set so.
func (v *Volume) TaggedXattr(ino Ino, name string) ([]byte, XattrFlags, error) {
	if err := checkXattrName(name); err != nil {
		return nil, 0, err
	}
	n, err := v.locked(ino)
	if err != nil {
		return nil, 0, err
	}
	defer v.unlock(n)
	return v.xattr(n, name)
}

func (v *Volume) xattr(n *node, name string) ([]byte, XattrFlags, error) {
	if list := n.aclNamed(name); list != nil && *list != nil {
		return *list, 0, nil
	} else if list != nil || n.xattrNames == 0 || (name == capabilityName && !n.capability) {
		return nil, 0, ErrNoAttr
	}
	switch record, err := v.label(n, xattrKey(n.ino, name)); {
	case errors.Is(err, kv.ErrNotFound):
		return nil, 0, ErrNoAttr
	case err != nil:
		return nil, 0, err
	case len(record) == 0 || record[0] > xattrText:
		return nil, 0, fmt.Errorf("attribute %q of inode %d: %w", name, n.ino, ErrCorrupt)
	case record[0] == xattrText:
		return record[1:], XattrText, nil
	default:
		return record[1:], 0, nil
	}
}

// XattrNames lists the extended attributes of ino.
func (v *Volume) XattrNames(ino Ino) ([]string, error) {
	n, err := v.locked(ino)
	if err != nil {
		return nil, err
	}
	defer v.unlock(n)
	names, err := v.xattrNames(n)
	for _, name := range [...]string{accessACLName, defaultACLName} {
		if *n.aclNamed(name) != nil {
			names = append(names, name)
		}
	}
	return names, err
}

// xattrNames lists the attributes that have keys of their own.
func (v *Volume) xattrNames(n *node) (names []string, err error) {
	if n.xattrNames == 0 {
		return nil, nil
	}
	const page = 64 // the values come along, and can be large
	prefix := xattrKey(n.ino, "")
	for from := prefix; ; {
		found, err := v.listLabels(n, prefix, from, page)
		for _, change := range found {
			names, from = append(names, string(change.Key[len(prefix):])), change.Key+"\x00"
		}
		if err != nil || len(found) < page {
			return names, err
		}
	}
}

// SetXattr gives ino an extended attribute.
func (a Actor) SetXattr(ino Ino, name string, value []byte, flags XattrFlags) error {
	if len(value) > MaxXattrValue {
		return ErrAttrTooLarge
	}
	return a.changeXattr(ino, name, recordGrowth+int64(len(value)), func(n *node, exists bool) error {
		switch {
		case n.aclNamed(name) != nil:
			return n.setACL(name, value, flags)
		case exists && flags&XattrCreate != 0:
			return ErrExists
		case !exists && flags&XattrReplace != 0:
			return ErrNoAttr
		case !exists && n.xattrNames+int64(len(name))+1 > mostXattrNames:
			return ErrAttrListFull
		case !exists:
			n.xattrNames += int64(len(name)) + 1
		}
		n.capability = n.capability || name == capabilityName
		tag := byte(xattrPlain)
		if flags&XattrText != 0 {
			tag = xattrText
		}
		a.v.tree.Set(xattrKey(ino, name), append([]byte{tag}, value...))
		return nil
	})
}

// RemoveXattr takes an extended attribute from ino.
func (a Actor) RemoveXattr(ino Ino, name string) error {
	return a.changeXattr(ino, name, 0, func(n *node, exists bool) error {
		if list := n.aclNamed(name); list != nil {
			*list = nil // as on ext4, a missing ACL is no error
			return nil
		}
		if !exists {
			return ErrNoAttr
		}
		n.xattrNames -= int64(len(name)) + 1
		n.capability = n.capability && name != capabilityName
		a.v.tree.Delete(xattrKey(ino, name))
		return nil
	})
}

func (a Actor) changeXattr(ino Ino, name string, growth int64, change func(n *node, exists bool) error) error {
	v := a.v
	if !a.privileged() && !strings.HasPrefix(name, "user.") {
		return ErrNotPermitted
	}
	if err := checkXattrName(name); err != nil {
		return err
	}
	if err := v.admit(growth); err != nil {
		return err
	}
	defer a.announce(Stale{Ino: ino})
	v.gate.RLock()
	defer v.gate.RUnlock()
	n, err := v.lockedToAlter(ino)
	if err != nil {
		return err
	}
	defer v.unlock(n)
	if err := a.mayLabel(&n.inode); err != nil {
		return err
	}
	if _, _, err = v.xattr(n, name); err == nil || errors.Is(err, ErrNoAttr) {
		err = change(n, err == nil)
	}
	if err == nil {
		if n.Mode.IsDir() && n.aclNamed(name) != nil {
			v.snapshots.unsettle()
		}
		a.relabelled(n, now())
	}
	return err
}

func (i *inode) setACL(name string, value []byte, flags XattrFlags) error {
	list, err := acl.Parse(value)
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	case i.Mode.Type() == TypeSymlink:
		return ErrUnsupported
	case list == nil:
		*i.aclNamed(name) = nil
	case name == accessACLName:
		i.Mode = i.Mode&^rwxMask | Mode(list.Mode())
		if i.access = list.WithMode(list.Mode()); flags&XattrDropSetgid != 0 {
			i.Mode &^= setgid
		}
	case i.Mode.IsDir():
		i.inherited = list
	default:
		return ErrNotDir
	}
	return nil
}

// dropCapability takes a program's privileges away before it is changed.
func (a Actor) dropCapability(n *node) error {
	n.mu.Lock()
	privileged := n.capability && !n.Mode.IsDir()
	n.mu.Unlock()
	if !privileged {
		return nil
	}
	if err := a.v.Checked(a.Owner).RemoveXattr(n.ino, capabilityName); !errors.Is(err, ErrNoAttr) {
		return err
	}
	return nil
}
