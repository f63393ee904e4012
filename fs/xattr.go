package fs

import (
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"cdmifs/store"
)

// ControlAttr is an attribute of everything in a mount, never listed, that reads
// as Options.Control. It leads commands from a path to the daemon.
const ControlAttr = "system.cdmifs.control"

// reply copies value to dest. An empty dest asks for the size.
func reply(dest, value []byte) (uint32, fuse.Status) {
	if len(value) > len(dest) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(copy(dest, value)), fuse.OK
}

func (f *front) GetXAttr(_ cancel, header *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	if name == ControlAttr {
		return reply(dest, []byte(f.control))
	}
	value, err := f.volume.Xattr(inoOf(header), name)
	if err != nil {
		return 0, f.status(err)
	}
	return reply(dest, value)
}

func (f *front) ListXAttr(_ cancel, header *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	names, err := f.volume.XattrNames(inoOf(header))
	if err != nil {
		return 0, f.status(err)
	}
	var list []byte
	for _, name := range names {
		// The kernel guards the values of trusted attributes, but not their names.
		if header.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
			list = append(append(list, name...), 0)
		}
	}
	return reply(dest, list)
}

func (f *front) SetXAttr(_ cancel, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	flags := store.XattrFlags(in.Flags & (unix.XATTR_CREATE | unix.XATTR_REPLACE))
	if in.SetXAttrFlags&fuse.SETXATTR_ACL_KILL_SGID != 0 {
		flags |= store.XattrDropSetgid
	}
	return f.status(f.volume.SetXattr(inoOf(&in.InHeader), name, value, flags))
}

func (f *front) RemoveXAttr(_ cancel, header *fuse.InHeader, name string) fuse.Status {
	return f.status(f.volume.RemoveXattr(inoOf(header), name))
}
