package mounts

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"time"
)

// unmountHelper is where umount(8) looks.
const unmountHelper = "/sbin/umount.cdmifs"

// AskForHelper sees to it that root's plain `umount` runs our helper, if that is installed. Given an absolute
// path, umount(8) goes by statfs, which says only "fuse", unless libmount's own table has an entry for it.
// That table's format is private, so mount(8) writes it. Withdraw is for after the unmount.
func AskForHelper(store, point string, needsNetwork bool) (withdraw func(), err error) {
	if _, err := os.Stat(unmountHelper); err != nil || os.Geteuid() != 0 {
		return func() {}, nil
	}
	options := "helper=cdmifs"
	if needsNetwork { // mount(8) adds nothing to an entry that a helper has made
		options += ",_netdev"
	}
	_ = pretend("/bin/umount", point) // the entry of a daemon that was killed
	withdraw = func() {
		table, err := Read()
		if _, taken := table.At(point); err == nil && !taken { // after a lazy unmount the entry may be the next daemon's
			_ = pretend("/bin/umount", point) // one with no mount does no harm
		}
	}
	return withdraw, pretend("/bin/mount", "-t", fsType, "-o", options, store, point)
}

func pretend(program string, args ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, append([]string{"--fake", "--internal-only", "--no-canonicalize"}, args...)...)
	cmd.Env = []string{}
	if said, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", program, err, said)
	}
	return nil
}
