package fs

import (
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"cdmifs/store"
)

const outHeaderSize = int(unsafe.Sizeof(fuse.OutHeader{}))

// device is the connection to the kernel. go-fuse's ProtocolServer leaves all
// of its traffic to us, notifications included.
type device struct {
	fd int
	// mapsDirectFiles means that the kernel can mmap a file that bypasses its cache.
	mapsDirectFiles atomic.Bool

	closing sync.RWMutex
	closed  bool
}

func (d *device) close() error {
	d.closing.Lock()
	defer d.closing.Unlock()
	d.closed = true
	return unix.Close(d.fd)
}

// errNotCached means that the kernel had nothing to forget.
var errNotCached = errors.New("the kernel does not have it")

// notify writes a message whose header is still to be filled in.
func (d *device) notify(message []byte, status int32) error {
	binary.NativeEndian.PutUint32(message, uint32(len(message)))
	binary.NativeEndian.PutUint32(message[4:], uint32(status))
	d.closing.RLock()
	defer d.closing.RUnlock()
	if d.closed {
		return errNotCached
	}
	_, err := unix.Write(d.fd, message)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) {
		return errNotCached
	}
	return err
}

// invalidation is where the pages to drop start.
type invalidation int64

const (
	// attributesOnly takes no lock that a request may hold, so a handler can send it.
	attributesOnly invalidation = -1
	withContent    invalidation = 0
)

func (d *device) invalidateInode(ino store.Ino, from invalidation) error {
	message := binary.NativeEndian.AppendUint64(make([]byte, outHeaderSize), uint64(ino))
	message = binary.NativeEndian.AppendUint64(message, uint64(from))
	return d.notify(binary.NativeEndian.AppendUint64(message, 0), -fuse.NOTIFY_INVAL_INODE)
}

func (d *device) invalidateEntry(dir store.Ino, name string) error {
	message := binary.NativeEndian.AppendUint64(make([]byte, outHeaderSize), uint64(dir))
	message = binary.NativeEndian.AppendUint32(message, uint32(len(name)))
	message = binary.NativeEndian.AppendUint32(message, 0)
	return d.notify(append(append(message, name...), 0), -fuse.NOTIFY_INVAL_ENTRY)
}
