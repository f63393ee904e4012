package fs

import (
	"errors"
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"cdmifs/store"
)

func (f *front) Write(_ cancel, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	file := f.files.get(in.Fh)
	var flags store.WriteFlags
	switch {
	case in.WriteFlags&fuse.WRITE_CACHE != 0:
		flags = store.WriteBack
	case in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0:
		flags = f.unprivilegedWrite(in.Caller, file.ino)
	}
	if file.queue != nil {
		return uint32(len(data)), f.status(file.queue.write(data))
	}
	modeChanged, err := file.WriteAt(data, int64(in.Offset), flags)
	if modeChanged {
		f.attrChanged(file.ino)
	}
	if flags == store.WriteBack && errors.Is(err, store.ErrLocked) {
		go f.dropPages(file.ino) // it waits for this very request
	}
	// The kernel follows a synchronous write with fsync only if it went through its cache.
	if err == nil && file.directWriter && in.Flags&unix.O_DSYNC != 0 {
		err = file.Sync()
	}
	return uint32(len(data)), f.status(err)
}

func (f *front) dropPages(ino store.Ino) {
	err := f.device.invalidatePages(ino, 0, toEnd)
	if err != nil && !errors.Is(err, errNotCached) && f.serving.Err() == nil {
		f.log.Warn("the kernel may show changes to a locked file that were refused", "inode", ino, "cause", err)
	}
}

// attrChanged tells the kernel of a change that it does not expect. After a write it asks only for size and times.
func (f *front) attrChanged(ino store.Ino) {
	if err := f.device.invalidateAttr(ino); err != nil && !errors.Is(err, errNotCached) {
		f.log.Warn("the kernel may show a file's attributes as they were", "inode", ino, "cause", err)
	}
}

// changeContent runs a change for which the kernel does not say whether the caller may keep setuid.
// Only root may, and only with CAP_FSETID: anyone else's capabilities may be those of a user namespace.
func (f *front) changeContent(header *fuse.InHeader, file *openFile, change func(store.WriteFlags) error) fuse.Status {
	before, _ := f.volume.Attr(file.ino) // it is open, so it is in memory
	hasSetID := before.Mode&(unix.S_ISUID|unix.S_ISGID) != 0
	if header.Uid == 0 && (!hasSetID || !lacksCapability(header.Caller, unix.CAP_FSETID)) {
		return f.status(change(0))
	}
	err := change(f.unprivilegedWrite(header.Caller, file.ino))
	if hasSetID {
		f.attrChanged(file.ino)
	}
	return f.status(err)
}

func (f *front) Fallocate(_ cancel, in *fuse.FallocateIn) fuse.Status {
	const zeroing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	if in.Mode&^(zeroing|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return fuse.ENOTSUP
	}
	var how store.Space
	if in.Mode&zeroing != 0 {
		how |= store.SpaceZero
	}
	if in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0 {
		how |= store.SpaceKeepSize
	}
	file := f.files.get(in.Fh)
	return f.changeContent(&in.InHeader, file, func(flags store.WriteFlags) error {
		return file.Allocate(int64(in.Offset), int64(in.Length), how, flags)
	})
}

func (f *front) CopyFileRange(_ cancel, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	const longest = math.MaxUint32 &^ (blockSize - 1) // that the reply can count
	var copied int64
	from, to := f.files.get(in.FhIn), f.files.get(in.FhOut)
	if from.queue != nil || to.queue != nil {
		return 0, fuse.ENOTSUP // the caller then reads and writes
	}
	if from.AtimeIsDue() { // The kernel does not expect a copy to move it.
		defer f.attrChanged(from.ino)
	}
	status := f.changeContent(&in.InHeader, to, func(flags store.WriteFlags) (err error) {
		copied, err = to.CopyFrom(from.File, int64(in.OffIn), int64(in.OffOut), int64(min(in.Len, longest)), flags)
		return err
	})
	return uint32(copied), status
}

func (f *front) Lseek(_ cancel, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	if f.files.get(in.Fh).queue != nil {
		return fuse.EINVAL // as where holes cannot be sought
	}
	seek := f.seekData
	if in.Whence == unix.SEEK_HOLE { // the kernel asks about no other kind
		seek = f.seekHole
	}
	off, err := seek(f.files.get(in.Fh), int64(in.Offset))
	out.Offset = uint64(off)
	return f.status(err)
}
