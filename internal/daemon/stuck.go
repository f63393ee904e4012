package daemon

import (
	"bytes"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"cdmifs/internal/control"
	"cdmifs/internal/mounts"
)

// isDead reports whether a mount's daemon is gone, and finishes off one that cannot die.
//
// A daemon that is killed while it invalidates a name waits for that directory's
// lock, whose holder may wait for the daemon. Only aborting the connection frees both.
func isDead(m mounts.Mount) bool {
	if pid, err := (control.Daemon{Store: m.Store}).PID(); err == nil {
		stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		if state := stat[bytes.LastIndexByte(stat, ')')+1:]; bytes.HasPrefix(state, []byte(" Z")) {
			if os.WriteFile(m.AbortFile(), []byte("1"), 0) != nil {
				_ = unix.Unmount(m.Point, unix.MNT_FORCE|unix.UMOUNT_NOFOLLOW) // aborts, even if it then fails
			}
			return true
		}
	}
	return m.Dead()
}
