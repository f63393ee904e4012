package objects

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
	"cdmifs/xattrmap"
)

// ACLItem holds an NFSv4 ACL, which a volume can store but does not enforce.
const ACLItem = "cdmi_acl"

// othersPerms are the bits of a mode for everyone but the owner.
const othersPerms store.Mode = 0o077

var errACL = Because(store.ErrNotPermitted, "NFSv4 ACLs are not supported; use setfacl on the mount")

// IsProvidedItem reports whether an item has the form in which a server says what service it gives.
func IsProvidedItem(item string) bool {
	return strings.HasPrefix(item, "cdmi_") && strings.HasSuffix(item, xattrmap.Provided)
}

// AsksForSomething is false for the values with which clients switch a service off.
func AsksForSomething(value []byte) bool {
	off := []string{"", "[]", "{}", "null", "none", "false", "off", "disabled"}
	return !slices.Contains(off, strings.ToLower(cdmi.Word(value)))
}

// CheckHonoured refuses an item that asks for an ACL, a lock, versions or encryption that the volume will not give.
// CDMI has a server keep other system items that it does not know, so those pass.
func (s *Service) CheckHonoured(item string, value []byte) error {
	if item == ACLItem {
		return errACL
	}
	rest, isSystems := strings.CutPrefix(strings.ToLower(item), "cdmi_")
	if !isSystems || !AsksForSomething(value) {
		return nil
	}
	mentions := func(stems ...string) bool {
		return slices.ContainsFunc(stems, func(stem string) bool { return strings.Contains("_"+rest, "_"+stem) })
	}
	switch {
	case item == "cdmi_encryption" && !s.Volume.Encrypted():
		return Invalid("this volume is not encrypted; leave the item out, or use a volume made with --encrypt")
	case xattrmap.ClassOf(item, true) != xattrmap.Ordinary || item == "cdmi_retention_id": // The ID is only a label.
		return nil
	case IsProvidedItem(item):
		return Invalid("only the server says what it provides; leave the item out")
	case mentions("versioning", "versions"):
		return Invalid("versions are not supported; leave the item out, and take snapshots of the container")
	case mentions("acl", "dac"):
		return errACL
	case mentions("encrypt", "enc_"):
		return Invalid("this item would encrypt nothing; use a volume made with --encrypt")
	case mentions("reten", "retain", "hold", "legal", "lock", "immutab", "autodelete"):
		return Invalid("this item would lock nothing; use %s, %s or cdmi_hold_id", periodItem, autodeleteItem)
	}
	return nil
}

// CheckDomainItem is CheckHonoured for the metadata of a domain, which passes no lock on to its objects.
func (s *Service) CheckDomainItem(item string, value cdmi.Value) error {
	data, _ := xattrmap.FromValue(value)
	if xattrmap.ClassOf(item, false) == xattrmap.Lock && AsksForSomething(data) {
		return Invalid("a domain cannot be locked; set the item on a container")
	}
	return s.CheckHonoured(item, data)
}

// CheckEdit applies CheckHonoured to the items that a client sets on an object, which has no inode if it is new.
// An item that the object shows already passes, so that what was read can be written back.
func (s *Service) CheckEdit(ctx context.Context, by User, attr store.Attr, edit *Edit) error {
	for _, item := range slices.Sorted(maps.Keys(edit.Items)) {
		value := edit.Items[item]
		if string(value) == "null" || (edit.Names != nil && !slices.Contains(edit.Names, item)) {
			continue
		}
		item, _ = xattrmap.Item(xattrmap.Attribute(item)) // An item has one plain spelling.
		data, _ := xattrmap.FromValue(value)
		refusal := s.CheckHonoured(item, data)
		if refusal == nil {
			continue
		}
		if attr.Ino != 0 {
			o := s.Object(ctx, by.Actor, attr)
			shown, _ := xattrmap.FromValue(o.Item(item))
			if o.Err != nil {
				return o.Err
			}
			if len(shown) > 0 && bytes.Equal(shown, data) {
				continue
			}
		}
		return fmt.Errorf("metadata %.80q: %w", item, refusal)
	}
	return nil
}

// CheckACLKept refuses to copy an object that has an ACL onto one that is more open, since that keeps its own mode.
func (s *Service) CheckACLKept(from, onto *store.Attr) error {
	if onto.Mode&othersPerms&^from.Mode == 0 {
		return nil
	}
	_, err := s.Volume.Xattr(from.Ino, xattrmap.Attribute(ACLItem))
	if errors.Is(err, store.ErrNoAttr) {
		return nil
	}
	if err != nil {
		return err
	}
	return Because(store.ErrNotPermitted, "the source has a %s, which is not enforced, and the destination is "+
		"more open to other users; copy to a new name, or first run chmod go= on the destination", ACLItem)
}
