package fs

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"cdmifs/store"
)

func specOf(mode, umask uint32) store.Spec {
	return store.Spec{Mode: store.Mode(mode), Umask: store.Mode(umask)}
}

func (f *front) create(header *fuse.InHeader, name string, spec store.Spec, out *fuse.EntryOut) fuse.Status {
	attr, err := f.checked(header).Create(inoOf(header), name, spec)
	f.fillEntry(out, &attr)
	return f.dirChanged(err)
}

func (f *front) Mknod(_ cancel, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	spec := specOf(in.Mode, in.Umask)
	spec.Rdev = in.Rdev
	return f.create(&in.InHeader, name, spec, out)
}

func (f *front) Mkdir(_ cancel, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	if list := inoOf(&in.InHeader); list.IsSnapshotList() {
		return f.status(f.takeSnapshot(&in.InHeader, list&store.MaxIno, name, out))
	}
	return f.create(&in.InHeader, name, specOf(in.Mode|fuse.S_IFDIR, in.Umask), out)
}

func (f *front) takeSnapshot(header *fuse.InHeader, dir store.Ino, name string, out *fuse.EntryOut) error {
	if isCopier(header.Caller) { // it would take the snapshot for its own copy
		f.log.Warn("a tree that holds "+store.SnapshotsName+" can be copied in only under -o nospecial", "name", name)
		return store.ErrNotPermitted
	}
	ctx, cancel := f.whileWanted(header.Caller)
	defer cancel()
	taken, err := f.checked(header).TakeSnapshot(ctx, dir, name, nil)
	if err != nil {
		f.log.Warn("a snapshot was not taken", "name", name, "directory", dir, "cause", err)
		return err
	}
	f.datings.note(header.Caller, taken.Top) // it may be a copier, and about to replay attributes
	attr, err := f.volume.Attr(taken.Top)
	f.fillEntry(out, &attr)
	return err
}

func (f *front) Symlink(_ cancel, header *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return f.create(header, name, store.Spec{Mode: store.TypeSymlink, Target: target}, out)
}

func (f *front) Link(_ cancel, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	if isVirtual(store.Ino(in.Oldnodeid)) {
		return fuse.EXDEV
	}
	attr, err := f.checked(&in.InHeader).Link(store.Ino(in.Oldnodeid), inoOf(&in.InHeader), name)
	f.fillEntry(out, &attr)
	return f.dirChanged(err)
}

func (f *front) Unlink(_ cancel, header *fuse.InHeader, name string) fuse.Status {
	return f.dirChanged(f.checked(header).Unlink(inoOf(header), name))
}

func (f *front) Rmdir(_ cancel, header *fuse.InHeader, name string) fuse.Status {
	if inoOf(header).IsSnapshotList() {
		f.log.Warn("rmdir removes no snapshot; `cdmifs snapshot delete` does", "name", name)
		return fuse.EPERM
	} else if f.isSpecial(inoOf(header), name) {
		return fuse.EPERM
	}
	return f.dirChanged(f.checked(header).Rmdir(inoOf(header), name))
}

func (f *front) Rename(_ cancel, in *fuse.RenameIn, from, to string) fuse.Status {
	header := &in.InHeader
	fromDir, toDir := inoOf(header), store.Ino(in.Newdir)
	if isVirtual(toDir) {
		return fuse.EROFS
	} else if f.isSpecial(fromDir, from) || f.isSpecial(toDir, to) {
		return fuse.EPERM
	}
	return f.dirChanged(f.checked(header).Rename(fromDir, from, toDir, to, store.RenameFlags(in.Flags)))
}
