package fs

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
	"cdmifs/xattrmap"
)

// The special names in the root are found only if no real entry has them, and are never listed.

const (
	byIDDir store.Ino = 3
	// A symlink in that directory has this bit, its object's number, and a serial number between
	// them: it is a new node each time, so the kernel can cache nothing of it.
	linkBit store.Ino = 1 << 62
)

// isVirtual reports whether a node is made up here, and so is read-only.
func isVirtual(ino store.Ino) bool {
	return (ino >= byIDDir && ino < store.FirstIno) || ino&linkBit != 0
}

// specialIno returns the directory that a name in the root stands for, or zero.
func (f *front) specialIno(name string) store.Ino {
	switch {
	case name == f.jobsAlias:
		return store.Jobs
	case f.noSpecial || !objects.IsSpecial(name):
		return 0
	case name == store.JobsName:
		return store.Jobs
	case name == objects.CapabilitiesName:
		return objects.CapabilitiesIno
	}
	return byIDDir
}

// isSpecial reports whether a name leads to a special directory now.
func (f *front) isSpecial(dir store.Ino, name string) bool {
	if dir != store.Root || f.specialIno(name) == 0 {
		return false
	}
	_, err := f.volume.Lookup(dir, name)
	return err != nil
}

// jobsName is the name under which commands find the global job container.
func (f *front) jobsName() string {
	if f.isSpecial(store.Root, store.JobsName) {
		return store.JobsName
	}
	return f.jobsAlias
}

func (f *front) lookup(by caller, dir store.Ino, name string) (store.Attr, error) {
	if dir == byIDDir {
		return f.lookupID(by, name)
	} else if isVirtual(dir) {
		capability, _ := f.objects.Capability(dir)
		if i := slices.IndexFunc(capability.Children, func(e store.Entry) bool { return e.Name == name }); i >= 0 {
			return f.attr(by, capability.Children[i].Ino)
		}
		return store.Attr{}, store.ErrNotFound
	}
	attr, err := f.volume.Lookup(dir, name)
	if dir == store.Root && errors.Is(err, store.ErrNotFound) && f.specialIno(name) != 0 {
		return f.attr(by, f.specialIno(name))
	}
	return attr, err
}

func (f *front) lookupID(by caller, id string) (store.Attr, error) {
	ino, ok := f.objects.Ino(id)
	if !ok {
		return store.Attr{}, store.ErrNotFound
	}
	const serials = linkBit / (store.MaxIno + 1)
	return f.attr(by, linkBit|store.Ino(f.linkSerial.Add(1))%serials*(store.MaxIno+1)|ino)
}

func (f *front) attr(by caller, ino store.Ino) (store.Attr, error) {
	if !isVirtual(ino) {
		return f.volume.Attr(ino)
	}
	root, err := f.volume.Attr(store.Root)
	t := root.Btime
	attr := store.Attr{Ino: ino, Mode: store.TypeDir | 0o555, Links: 2, Atime: t, Mtime: t, Ctime: t, Btime: t}
	if capability, ok := f.objects.Capability(ino); ok {
		attr.Links += uint32(len(capability.Children))
	} else if ino != byIDDir && err == nil {
		var target string
		target, err = f.linkTarget(by, ino)
		attr.Mode, attr.Links, attr.Size = store.TypeSymlink|0o777, 1, int64(len(target))
	}
	return attr, err
}

// linkTarget returns the way from the directory of IDs to an object, for those who could walk it.
func (f *front) linkTarget(by caller, link store.Ino) (string, error) {
	ino, who := link&store.MaxIno, f.actor(by)
	var attr store.Attr
	var path string
	if capability, ok := f.objects.Capability(ino); ok {
		path = capability.URI
	} else {
		place, err := who.Locate(ino)
		if err == nil && ino != store.Root {
			path, err = who.PathOf(place.Dir)
		}
		if err == nil {
			attr, err = f.volume.Attr(ino)
		}
		if path += place.Name; errors.Is(err, store.ErrStale) {
			return "", store.ErrNotFound
		} else if err != nil {
			return "", err
		}
	}
	if attr.Roles&store.InJobs != 0 {
		path = strings.Replace(path, store.JobsName, f.jobsName(), 1)
	}
	if len(".."+path) > store.MaxTarget {
		return "", store.ErrNameTooLong
	}
	return ".." + path, nil
}

// capabilityAttributes are listed, unlike the system's other attributes: there is no other way to find them.
func (f *front) capabilityAttributes(ino store.Ino) (names []string) {
	capability, _ := f.objects.Capability(ino)
	for _, item := range slices.Sorted(maps.Keys(capability.Items)) {
		names = append(names, xattrmap.Attribute(item))
	}
	return names
}

func (f *front) capabilityAttribute(ino store.Ino, item string) ([]byte, error) {
	capability, ok := f.objects.Capability(ino)
	value := capability.Items[item]
	if item == xattrmap.Whole {
		value = capability.Document
	} else if item == "cdmi_objectID" && ok {
		value = cdmi.Encode(f.objects.ID(ino))
	}
	if value == nil {
		return nil, store.ErrNoAttr
	}
	data, _ := xattrmap.FromValue(value)
	return data, nil
}
