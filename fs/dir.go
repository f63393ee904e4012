package fs

import (
	"cmp"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"cdmifs/store"
)

// dots is the number of offsets that "." and ".." take, before the positions.
const dots = 2

// The room that an entry with a short name takes in a reply, without and with
// its attributes.
const (
	plainEntrySize = 40
	plusEntrySize  = 168
)

// openDir is one reader's listing. The kernel's cache of listings stays off: a
// reader that began earlier could close it short of the entries made since.
type openDir struct {
	mu      sync.Mutex
	begun   bool
	listing store.Listing
}

func (f *front) OpenDir(_ cancel, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.Fh = f.dirs.add(new(openDir))
	return fuse.OK
}

func (f *front) ReleaseDir(in *fuse.ReleaseIn) { f.dirs.remove(in.Fh) }

func (f *front) FsyncDir(cancel, *fuse.FsyncIn) fuse.Status { return f.status(f.volume.Sync()) }

func (f *front) ReadDir(_ cancel, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.status(f.list(in, plainEntrySize, func(entry fuse.DirEntry, _ store.Ino) bool { return out.AddDirEntry(entry) }))
}

func (f *front) ReadDirPlus(_ cancel, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.status(f.list(in, plusEntrySize, func(entry fuse.DirEntry, node store.Ino) bool {
		slot := out.AddDirLookupEntry(entry)
		if slot != nil && entry.Off > dots {
			// Without attributes the name is still listed, and a look-up says what is wrong.
			if attr, err := f.attr(in.Caller, node); err == nil {
				f.fillEntry(slot, &attr)
			}
		}
		return slot != nil
	}))
}

func (f *front) list(in *fuse.ReadIn, entrySize uint32, add func(fuse.DirEntry, store.Ino) bool) (err error) {
	ino, dir := inoOf(&in.InHeader), f.dirs.get(in.Fh)
	dir.mu.Lock()
	defer dir.mu.Unlock()
	if in.Offset == 0 || !dir.begun {
		if dir.listing, err = f.beginListing(ino); err != nil {
			return err
		}
		dir.begun = true
	}
	for _, dot := range [dots]fuse.DirEntry{
		{Name: ".", Ino: f.serial(ino), Mode: fuse.S_IFDIR, Off: 1},
		{Name: "..", Ino: f.serial(dir.listing.Parent), Mode: fuse.S_IFDIR, Off: 2},
	} {
		if dot.Off > in.Offset && !add(dot, 0) {
			return nil
		}
	}
	after := store.Position(max(in.Offset, dots) - dots)
	if after < 0 || after >= dir.listing.Last {
		return nil
	}
	entries, err := f.entries(ino, after, int(min(store.Position(in.Size/entrySize+1), dir.listing.Last-after)))
	if entrySize == plusEntrySize {
		f.volume.Expect(entries)
	}
	for _, e := range entries {
		entry := fuse.DirEntry{Name: e.Name, Ino: uint64(cmp.Or(e.Shared, e.Ino)), Mode: uint32(e.Type), Off: uint64(e.Position) + dots}
		if e.Position > dir.listing.Last || !add(entry, e.Ino) {
			break
		}
	}
	return err
}

// serial returns the inode number that stat shows for a node.
func (f *front) serial(ino store.Ino) uint64 {
	if ino.IsLive() {
		return uint64(ino)
	}
	attr, _ := f.volume.Attr(ino) // its own number will do
	return uint64(cmp.Or(attr.Shared, ino))
}

func (f *front) beginListing(dir store.Ino) (store.Listing, error) {
	if !isVirtual(dir) {
		return f.volume.BeginListing(dir)
	}
	capability, _ := f.objects.Capability(dir) // the directory of IDs lists nothing
	return store.Listing{Parent: max(capability.Parent, store.Root), Last: store.Position(len(capability.Children))}, nil
}

func (f *front) entries(dir store.Ino, after store.Position, limit int) ([]store.Entry, error) {
	if !isVirtual(dir) {
		return f.volume.Entries(dir, after, limit)
	}
	capability, _ := f.objects.Capability(dir)
	return capability.Children[after:], nil
}
