package fs

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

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

// statusOf returns the words of one line of the caller's status, if it can be seen.
func statusOf(by caller, label string) []string {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", by.Pid))
	_, rest, _ := strings.Cut("\n"+string(status), "\n"+label+":")
	line, _, _ := strings.Cut(rest, "\n")
	return strings.Fields(line)
}

// copiers replay attributes from elsewhere. Root may be copying a tree that someone else prepared.
var copiers = []string{"cp", "mv", "rsync", "tar", "bsdtar", "pax", "star", "cpio", "install", "rclone", "restic", "borg", "unsquashfs"}

func (f *front) isCopying(by caller, ino store.Ino) bool {
	place, _ := f.volume.As(store.Owner{}).Locate(ino) // a file with no name has no such name
	return store.IsTemporaryName(place.Name) || slices.Contains(copiers, strings.Join(statusOf(by, "Name"), " "))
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
