package fs

import (
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"cdmifs/store"
)

type openFile struct {
	*store.File
	ino store.Ino
	// directWriter means that the handle writes past the kernel's page cache.
	directWriter bool
}

// directFiles counts the handles that write past the page cache. A new file is
// written that way, which saves a copy and a request. While such a handle is
// open every new handle of the file goes past the cache too, so none can go stale.
type directFiles struct {
	mu      sync.Mutex
	writers map[store.Ino]int
}

// join reports whether a new handle goes past the cache.
func (d *directFiles) join(ino store.Ino, write, wanted bool) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	direct := wanted || d.writers[ino] > 0
	if direct && write {
		d.writers[ino]++
	}
	return direct
}

func (d *directFiles) leave(ino store.Ino) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.writers[ino]--; d.writers[ino] == 0 {
		delete(d.writers, ino)
	}
}

func (f *front) open(ino store.Ino, flags uint32, created bool, out *fuse.OpenOut) fuse.Status {
	write := flags&unix.O_ACCMODE != unix.O_RDONLY
	file, err := f.volume.OpenFile(ino, write)
	if err != nil {
		return f.status(err)
	}
	// A program that may read its new file back, such as a database, keeps the
	// cache. O_EXCL marks the temporary files that rsync and its like copy into.
	copying := created && write && (flags&unix.O_ACCMODE == unix.O_WRONLY || flags&unix.O_EXCL != 0)
	direct := f.direct.join(ino, write, copying && f.device.mapsDirectFiles.Load())
	out.Fh, out.OpenFlags = f.files.add(&openFile{file, ino, direct && write}), fuse.FOPEN_KEEP_CACHE
	if direct {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	// A write has its room once it is accepted. Only one into older data, which
	// may be damaged, can still fail, and needs close to report it.
	if created || !write {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
	return fuse.OK
}

func (f *front) Open(_ cancel, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return f.open(inoOf(&in.InHeader), in.Flags, false, out)
}

func (f *front) Create(_ cancel, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	if status := f.create(&in.InHeader, name, specOf(&in.InHeader, in.Mode|fuse.S_IFREG, in.Umask), &out.EntryOut); !status.Ok() {
		return status
	}
	return f.open(store.Ino(out.NodeId), in.Flags, true, &out.OpenOut)
}

func (f *front) Tmpfile(_ cancel, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	attr, err := f.volume.CreateNameless(inoOf(&in.InHeader), specOf(&in.InHeader, in.Mode|fuse.S_IFREG, in.Umask))
	if err != nil {
		return f.status(err)
	}
	fillEntry(&out.EntryOut, &attr)
	return f.open(attr.Ino, in.Flags, true, &out.OpenOut)
}

func (f *front) Flush(_ cancel, in *fuse.FlushIn) fuse.Status {
	return f.status(f.files.get(in.Fh).Flush())
}

func (f *front) Fsync(_ cancel, in *fuse.FsyncIn) fuse.Status {
	return f.status(f.files.get(in.Fh).Sync())
}

func (f *front) Release(_ cancel, in *fuse.ReleaseIn) {
	file := f.files.remove(in.Fh)
	if file.directWriter {
		f.direct.leave(file.ino)
	}
	file.Close()
}
