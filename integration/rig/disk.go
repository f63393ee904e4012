package rig

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// Disk is an ext4 filesystem on a loop device.
type Disk struct {
	shell Shell
	Path  string
}

// NewDisk makes one, with more options for mkfs if any, and mounts it. It needs root.
func NewDisk(t *testing.T, mebibytes int, options ...string) *Disk {
	t.Helper()
	NeedRoot(t)
	d := &Disk{shell: Shell{T: t, Dir: Dir(t)}}
	d.Path = filepath.Join(d.shell.Dir, "disk")
	d.shell.Run(fmt.Sprintf("truncate -s %dM image; mkfs.ext4 -q -E lazy_itable_init=0 %s image", mebibytes, strings.Join(options, " ")))
	d.shell.Run("mkdir disk; mount -o loop image disk")
	t.Cleanup(func() { d.shell.Run("umount -l disk") })
	return d
}

// Reformat puts another filesystem on the disk, by a command that takes the device as its last argument.
func (d *Disk) Reformat(mkfs string) {
	d.shell.Run("umount disk; " + mkfs + " image; mount -o loop image disk")
}

// CutPower stops the filesystem as it stands on the device: nothing that waits
// in memory is written, not even the journal.
func (d *Disk) CutPower() {
	const shutdown, noLogFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN, EXT4_GOING_FLAGS_NOLOGFLUSH
	dir, err := os.Open(d.Path)
	Must(d.shell.T, err)
	Must(d.shell.T, errors.Join(unix.IoctlSetPointerInt(int(dir.Fd()), shutdown, noLogFlush), dir.Close()))
}

// Reboot mounts it again, which replays its journal.
func (d *Disk) Reboot() { d.shell.Run("umount disk; mount -o loop image disk") }
