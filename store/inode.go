package store

import (
	"encoding/binary"
	"errors"
	"fmt"

	"cdmifs/store/internal/acl"
	"cdmifs/store/internal/filemap"
	"cdmifs/store/internal/wire"
)

// link is one name of an inode.
type link struct {
	dir  Ino
	name string
}

// inodeFlags say which optional fields a record has.
type inodeFlags uint32

const (
	hasXattrs inodeFlags = 1 << iota
	hasCapability
	hasACLs
	hasFields
	isInline

	// The roles lie above these.
	rolesShift = iota
	knownFlags = 1<<rolesShift - 1 | inodeFlags(knownRoles)<<rolesShift
)

// inode is the record of one file of any type.
type inode struct {
	Attr
	// home is one of its names, or zero if that name went and others remain.
	home link

	xattrNames int64 // bytes that listing its xattr keys takes
	capability bool  // security.capability is among them
	fields     bool  // it has had some
	access     acl.List
	inherited  acl.List // a directory's default list

	content      filemap.Map // of a regular file
	target       string      // of a symlink, or the content of an inline file
	queue        queue
	lastPosition Position // that the directory has handed out
}

// inline reports whether the inode is a regular file that holds its content itself, and never changes.
func (i *inode) inline() bool { return i.Mode.Type() == TypeRegular && i.target != "" }

func (i *inode) flags() (flags inodeFlags) {
	if i.xattrNames > 0 {
		flags |= hasXattrs
	}
	if i.capability {
		flags |= hasCapability
	}
	if len(i.access)+len(i.inherited) > 0 {
		flags |= hasACLs
	}
	if i.fields {
		flags |= hasFields
	}
	if i.inline() {
		flags |= isInline
	}
	return flags | inodeFlags(i.Roles)<<rolesShift
}

func (i *inode) encode() []byte {
	return i.append(make([]byte, 0, 80+len(i.home.name)+len(i.target)+40*len(i.content)))
}

func (i *inode) append(record []byte) []byte {
	record = wire.AppendCounts(record, uint32(i.flags()), uint32(i.Mode), i.UID, i.GID, i.Links)
	base := int64(0) // differences are short, and wrap around without loss
	for _, t := range [...]Time{i.Btime, i.Ctime, i.Mtime, i.Atime} {
		record = wire.AppendCounts(binary.AppendVarint(record, t.Sec-base), t.Nsec)
		base = i.Btime.Sec
	}
	record = wire.AppendBytes(wire.AppendCounts(record, i.home.dir), i.home.name)
	if i.flags()&hasXattrs != 0 {
		record = wire.AppendCounts(record, i.xattrNames)
	}
	if i.flags()&hasACLs != 0 {
		record = wire.AppendBytes(wire.AppendBytes(record, i.access), i.inherited)
	}
	switch i.Mode.Type() {
	case TypeRegular:
		if q := &i.queue; i.Roles&IsQueue != 0 {
			return wire.AppendCounts(wire.AppendCounts(record, q.cleared, q.first, q.next), q.start, q.end)
		} else if i.inline() {
			return append(record, i.target...)
		}
		return i.content.Append(wire.AppendCounts(record, i.Size))
	case TypeDir:
		return wire.AppendCounts(record, i.Entries, int64(i.lastPosition))
	case TypeSymlink:
		return append(record, i.target...)
	default:
		return wire.AppendCounts(record, i.Rdev)
	}
}

func (i *inode) decode(ino Ino, record []byte) error {
	r := wire.NewReader(record)
	flags := inodeFlags(r.Uint(uint64(knownFlags)))
	*i = inode{Attr: Attr{Ino: ino, Mode: Mode(r.Uint(uint64(typeMask | permMask))), Owner: Owner{r.Uint32(), r.Uint32()}, Links: r.Uint32()}}
	for _, t := range [...]*Time{&i.Btime, &i.Ctime, &i.Mtime, &i.Atime} {
		*t = Time{i.Btime.Sec + r.Int(), uint32(r.Uint(1e9 - 1))}
	}
	i.home = link{Ino(r.Uint(uint64(MaxIno))), string(r.Bytes())}
	i.capability, i.fields, i.Roles = flags&hasCapability != 0, flags&hasFields != 0, Roles(flags>>rolesShift)
	if flags&hasXattrs != 0 {
		i.xattrNames = r.Count()
	}
	var accessErr, inheritedErr error
	if flags&hasACLs != 0 {
		i.access, accessErr = acl.Parse(r.Bytes())
		i.inherited, inheritedErr = acl.Parse(r.Bytes())
	}
	if errors.Join(accessErr, inheritedErr, i.decodeBody(&r, flags&isInline != 0), r.End()) != nil {
		return fmt.Errorf("record of inode %d: %w", ino, ErrCorrupt)
	}
	return nil
}

func (i *inode) decodeBody(r *wire.Reader, inline bool) (err error) {
	switch i.Mode.Type() {
	case TypeRegular:
		if i.Roles&IsQueue != 0 {
			q := queue{Seq(r.Count()), Seq(r.Count()), Seq(r.Count()), r.Count(), r.Count()}
			if i.queue, i.Size = q, q.end-q.start; q.cleared > q.first || q.first > q.next || i.Size < 0 {
				r.Fail()
			}
			break
		} else if inline {
			i.target = string(r.Rest())
			i.Size, i.Used = int64(len(i.target)), int64(len(i.target))
			break
		}
		i.Size = r.Count()
		i.content, err = filemap.Decode(r.Rest())
		if i.Used = i.content.DataBytes(); i.content.End() > i.Size {
			r.Fail()
		}
	case TypeDir:
		i.Entries, i.lastPosition = r.Count(), Position(r.Count())
	case TypeSymlink:
		i.target = string(r.Rest())
		i.Size = int64(len(i.target))
	case TypeChar, TypeBlock, TypeFIFO, TypeSocket:
		i.Rdev = r.Uint32()
	default:
		r.Fail()
	}
	return err
}
