package store

import (
	"errors"
	"time"
)

// File is an open regular file. It is safe for concurrent use until Close.
type File struct {
	volume   *Volume
	node     *node
	writable bool
	ahead    readAhead
}

// OpenFile opens a regular file, which then lasts until it is closed.
func (v *Volume) OpenFile(ino Ino, write bool) (*File, error) {
	if err := v.writable(); write && err != nil {
		return nil, err
	}
	n, err := v.locked(ino)
	if err != nil {
		return nil, err
	}
	defer v.unlock(n)
	if err := checkRegular(n); err != nil {
		return nil, err
	}
	v.pin(n)
	if n.opens++; write {
		n.writers++
	}
	return &File{volume: v, node: n, writable: write}, nil
}

func checkRegular(n *node) error {
	switch {
	case n.gone:
		return ErrStale
	case n.Mode.IsDir():
		return ErrIsDir
	case n.Mode.Type() != TypeRegular:
		return ErrInvalid
	}
	return nil
}

// Close ends the handle without waiting: buffered writes are stored later, in
// room that was set aside when they were accepted.
func (f *File) Close() {
	v, n := f.volume, f.node
	n.mu.Lock()
	if n.opens--; f.writable {
		n.writers--
	}
	if f.writable && n.writers == 0 {
		n.timeSet, n.lost = false, nil
		if n.unstored != nil {
			n.unstored.finished = true
			v.queueClosed(n)
		}
	}
	last := n.forgotten && n.opens == 0
	n.mu.Unlock()
	if last {
		v.purge(n, false)
	}
	v.release(n)
}

// Flush turns the file's buffered writes into chunks, and so reports what a
// later attempt could tell nobody. They are not durable yet.
func (f *File) Flush() error {
	err := f.volume.storeFile(f.node, false)
	f.node.mu.Lock()
	defer f.node.mu.Unlock()
	return errors.Join(err, f.node.lost)
}

// Sync makes the file durable, along with every change to the tree so far.
func (f *File) Sync() error {
	if f.volume.opts.ReadOnly {
		return nil
	}
	if err := f.Flush(); err != nil {
		return err
	}
	return f.volume.commit()
}

// WriteFlags qualify a change to a file's content.
type WriteFlags uint8

// The flags.
const (
	// WriteUnprivileged clears setuid and setgid.
	WriteUnprivileged WriteFlags = 1 << iota
	// WriteBack marks data that was changed earlier, through a mapping. It leaves
	// privileges alone, and an mtime that the user has chosen since.
	WriteBack
)

// mostPerWrite bounds the part of a write that is buffered in one step.
const mostPerWrite = 1 << 20

// WriteAt writes all of p at off. Once it succeeds, the disk has room for it.
// It reports whether it cleared setuid or setgid.
func (f *File) WriteAt(p []byte, off int64, flags WriteFlags) (modeChanged bool, err error) {
	if err := f.beginChange(off, int64(len(p)), flags); err != nil {
		return false, err
	}
	for len(p) > 0 && err == nil {
		part := p[:min(len(p), mostPerWrite)]
		var changed bool
		changed, err = f.volume.write(f.node, part, off, flags)
		p, off, modeChanged = p[len(part):], off+int64(len(part)), modeChanged || changed
	}
	return modeChanged, err
}

func (f *File) beginChange(off, length int64, flags WriteFlags) error {
	switch {
	case !f.writable || off < 0 || length < 0:
		return ErrInvalid
	case length > MaxFileSize-off:
		return ErrFileTooLarge
	case flags&WriteBack != 0:
		return nil
	}
	return f.volume.dropCapability(f.node)
}

func (v *Volume) write(n *node, p []byte, off int64, flags WriteFlags) (modeChanged bool, err error) {
	if err := v.admit(int64(len(p))); err != nil {
		return false, err
	}
	if err := v.awaitBufferRoom(n); err != nil {
		return false, err
	}
	n.writing.RLock()
	defer n.writing.RUnlock()
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.lost != nil {
		return false, n.lost
	}
	t := time.Now()
	u := v.unstoredOf(n, t)
	if off > n.Size {
		u.active.Seam(n.Size)
	}
	u.active.Write(p, off)
	u.finished = false
	end := off + int64(len(p))
	n.Used = min(n.Used+int64(len(p)), max(n.Size, end)) // an estimate, until it is stored
	n.Size = max(n.Size, end)
	v.accountFor(n)
	if flags&WriteBack != 0 && n.timeSet {
		v.markDirty(n)
		return false, nil
	}
	return v.contentChanged(n, flags, TimeOf(t)), nil
}

// contentChanged sets the times and the mode of n after a change to its bytes.
func (v *Volume) contentChanged(n *node, flags WriteFlags, t Time) (modeChanged bool) {
	mode := n.Mode
	if flags == WriteUnprivileged {
		n.Mode = mode.withoutSetID()
	}
	n.timeSet = false
	v.modify(n, t)
	return n.Mode != mode
}
