// Package acl holds the rules that tie a POSIX access control list to a file's
// mode. Lists are kept in the form that Linux uses for their xattrs.
package acl

import (
	"encoding/binary"
	"errors"
	"slices"
)

// ErrInvalid means that bytes are no access control list.
var ErrInvalid = errors.New("malformed access control list")

const (
	version    = 2
	headerSize = 4
	entrySize  = 8
)

type tag uint16

// A list has its entries in this order.
const (
	tagOwner tag = 1 << iota
	tagUser
	tagOwningGroup
	tagGroup
	tagMask
	tagOther

	required = tagOwner | tagOwningGroup | tagOther
	named    = tagUser | tagGroup
)

// List is a valid list, or empty for none. It is never changed in place.
type List []byte

func tagOf(entry []byte) tag { return tag(binary.LittleEndian.Uint16(entry)) }

// Parse checks and copies an xattr's value.
func Parse(value []byte) (List, error) {
	if len(value) == 0 {
		return nil, nil
	}
	if len(value)%entrySize != headerSize || binary.LittleEndian.Uint32(value) != version {
		return nil, ErrInvalid
	}
	var seen, last tag
	for entry := range slices.Chunk(value[headerSize:], entrySize) {
		t := tagOf(entry)
		if t&(t-1) != 0 || t == 0 || t > tagOther || t < last || (t == last && t&named == 0) ||
			binary.LittleEndian.Uint16(entry[2:]) > 7 {
			return nil, ErrInvalid
		}
		seen, last = seen|t, t
	}
	switch {
	case seen == 0:
		return nil, nil
	case seen&required != required || (seen&named != 0 && seen&tagMask == 0):
		return nil, ErrInvalid
	}
	return slices.Clone(value), nil
}

// Extended reports whether the list says more than a mode can.
func (l List) Extended() bool { return len(l) > headerSize+3*entrySize }

// modeBytes returns the offsets of the permissions that the mode shows for the
// others, the group class and the owner.
func (l List) modeBytes() [3]int {
	const perm = 2
	// The mask, or without one the owning group, comes just before the others.
	return [3]int{len(l) - entrySize + perm, len(l) - 2*entrySize + perm, headerSize + perm}
}

// Mode returns the nine permission bits that stand for the list.
func (l List) Mode() (mode uint32) {
	for class, at := range l.modeBytes() {
		mode |= uint32(l[at]) << (3 * class)
	}
	return mode
}

// WithMode returns the list as chmod leaves it, or nil if the mode says it all.
func (l List) WithMode(mode uint32) List {
	if !l.Extended() {
		return nil
	}
	changed := slices.Clone(l)
	for class, at := range l.modeBytes() {
		changed[at] = byte(mode >> (3 * class) & 7)
	}
	return changed
}

// Caller is someone other than a file's owner.
type Caller struct {
	UID     uint32
	InGroup func(gid uint32) bool
}

// Grants reports whether an extended list gives all the wanted permissions.
func (l List) Grants(caller Caller, owningGroup, want uint32) bool {
	at := l.modeBytes()
	others, mask, inAnyGroup := uint32(l[at[0]]), uint32(l[at[1]]), false
	for entry := range slices.Chunk([]byte(l[headerSize:]), entrySize) {
		id, granted := binary.LittleEndian.Uint32(entry[4:]), uint32(entry[2])&mask&want == want
		switch t := tagOf(entry); {
		case t == tagUser && id == caller.UID:
			return granted
		case t == tagOwningGroup && caller.InGroup(owningGroup), t == tagGroup && caller.InGroup(id):
			if inAnyGroup = true; granted {
				return true
			}
		}
	}
	return !inAnyGroup && others&want == want
}
