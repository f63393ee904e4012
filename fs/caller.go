package fs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"cdmifs/store"
)

// caller is the thread behind a request. What FUSE does not say of it is read from /proc.
type caller = fuse.Caller

func ownerOf(by caller) store.Owner { return store.Owner{UID: by.Uid, GID: by.Gid} }

// checked is the actor for what the kernel has allowed.
func (f *front) checked(header *fuse.InHeader) store.Actor {
	return f.volume.Checked(ownerOf(header.Caller))
}

// actor is for what the kernel has not checked, such as the path to an object that is named by its ID.
func (f *front) actor(by caller) store.Actor {
	var groups []uint32
	if by.Uid != 0 {
		for _, word := range statusOf(by, "Groups") {
			if gid, err := strconv.ParseUint(word, 10, 32); err == nil {
				groups = append(groups, uint32(gid))
			}
		}
	}
	return f.volume.As(ownerOf(by), groups...)
}

// losesSetgid reports whether a file has setgid for a group that the caller is not in.
// Where that cannot be told, it is safer to lose the bit.
func (f *front) losesSetgid(by caller, ino store.Ino) bool {
	attr, err := f.volume.Attr(ino)
	if err != nil {
		return true
	}
	return attr.Mode&unix.S_ISGID != 0 && !slices.Contains(f.actor(by).Groups(), attr.GID)
}

// unprivilegedWrite returns the flags for a change to a file by a caller who may not keep setuid.
func (f *front) unprivilegedWrite(by caller, ino store.Ino) store.WriteFlags {
	if f.losesSetgid(by, ino) {
		return store.WriteUnprivileged | store.WriteOutsider
	}
	return store.WriteUnprivileged
}

// lacksCapability is false for a caller that cannot be seen.
func lacksCapability(by caller, capability uint) bool {
	words := statusOf(by, "CapEff")
	if len(words) != 1 {
		return false
	}
	effective, err := strconv.ParseUint(words[0], 16, 64)
	return err == nil && effective&(1<<capability) == 0
}

// statusOf returns the words of one line of the caller's status, if it can be seen.
func statusOf(by caller, label string) []string {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", by.Pid))
	_, rest, _ := strings.Cut("\n"+string(status), "\n"+label+":")
	line, _, _ := strings.Cut(rest, "\n")
	return strings.Fields(line)
}

// copiers replay attributes from elsewhere. Root may be copying a tree that someone else prepared.
var copiers = []string{"cp", "mv", "rsync", "tar", "bsdtar", "pax", "star", "cpio", "install", "rclone", "restic", "borg", "unsquashfs"}

// datings remembers which thread last gave a file in the job containers, or a snapshot, a time of its choice.
// That is what any other copier does before it replays the attributes.
type datings [256]atomic.Uint64

func (d *datings) slot(by caller, ino store.Ino) (*atomic.Uint64, uint64) {
	return &d[(ino^ino>>42)%store.Ino(len(d))], bits.RotateLeft64(uint64(ino), 22) ^ uint64(by.Pid) // a pid has 22 bits
}

func (d *datings) note(by caller, ino store.Ino) {
	slot, value := d.slot(by, ino)
	slot.Store(value)
}

func (f *front) isCopying(by caller, ino store.Ino) (bool, error) {
	place, err := f.volume.As(store.Owner{}).Locate(ino)
	if err != nil && !errors.Is(err, store.ErrNotFound) { // a file with no name has no temporary one
		return false, err
	}
	slot, dated := f.datings.slot(by, ino)
	return store.IsTemporaryName(place.Name) || (by.Pid != 0 && slot.Load() == dated) || isCopier(by), nil
}

func isCopier(by caller) bool {
	name := strings.Join(statusOf(by, "Name"), " ")
	if version := strings.IndexAny(name, "-_.0123456789"); version > 0 {
		name = name[:version]
	}
	return slices.Contains(copiers, name)
}

// wasKilled reports whether the caller is closing its files because a signal ended it.
func wasKilled(by caller) bool {
	const flagsField, signaled = 6, 0x400 // PF_SIGNALED
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", by.Pid))
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) <= flagsField {
		return false
	}
	flags, _ := strconv.ParseUint(fields[flagsField], 10, 64)
	return flags&signaled != 0
}

// whileWanted returns a context that ends when the caller is killed or the mount
// stops. The kernel lets no caller go while its request is being answered.
func (f *front) whileWanted(by caller) (context.Context, context.CancelFunc) {
	const every, sigkill = 200 * time.Millisecond, 1 << 8
	ctx, cancel := context.WithCancel(f.serving)
	var look func()
	look = func() {
		if pending, _ := strconv.ParseUint(strings.Join(statusOf(by, "SigPnd"), ""), 16, 64); pending&sigkill != 0 {
			cancel()
		} else if ctx.Err() == nil {
			time.AfterFunc(every, look)
		}
	}
	first := time.AfterFunc(every, look)
	return ctx, func() {
		first.Stop()
		cancel()
	}
}
