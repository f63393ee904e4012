package rig

import (
	"bytes"
	"encoding/json"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Volume is a store and its mount point. Its shell runs in the directory that
// holds mnt, and knows the store as $STORE.
type Volume struct {
	Shell
	Store, Mnt string
	// Binary runs the daemon.
	Binary string
	// Damaged leaves the closing check to the test.
	Damaged bool

	daemon *exec.Cmd
	said   bytes.Buffer
	exited chan struct{}
}

// Status is the part of `status --json` that tests look at.
type Status struct {
	PID           int      `json:"pid"`
	Files         int64    `json:"files"`
	LogicalBytes  int64    `json:"logical_bytes"`
	UniqueBytes   int64    `json:"unique_bytes"`
	StoredBytes   int64    `json:"stored_bytes"`
	PendingBytes  int64    `json:"pending_bytes"`
	MetadataBytes int64    `json:"metadata_bytes"`
	FreeBytes     int64    `json:"free_bytes"`
	DamagedChunks int64    `json:"damaged_chunks"`
	Snapshots     int64    `json:"snapshots"`
	Healthy       bool     `json:"healthy"`
	Problems      []string `json:"problems"`
}

// New returns a volume that has not been made yet.
func New(t *testing.T) *Volume { return NewIn(t, "") }

// NewIn is New with the store on another disk.
func NewIn(t *testing.T, disk string) *Volume {
	dir := Dir(t)
	if disk == "" {
		disk = dir
	}
	v := &Volume{Store: filepath.Join(disk, "store"), Mnt: filepath.Join(dir, "mnt"), Binary: Binary()}
	v.Shell = Shell{T: t, Dir: dir, Env: []string{"STORE=" + v.Store}}
	t.Cleanup(func() {
		defer func() {
			v.Kill()
			v.Try("! mountpoint -q mnt && stat -f mnt || fusermount3 -uz mnt")
		}()
		if t.Failed() {
			log, _, _ := v.Try(`tail -n 30 "$STORE/cdmifs.log"`)
			t.Log(log)
			return
		}
		if v.daemon != nil {
			v.Unmount()
		}
		if !v.Damaged && !t.Skipped() {
			v.Check()
		}
	})
	return v
}

// Mounted returns a new volume, mounted with more arguments if any.
func Mounted(t *testing.T, args ...string) *Volume {
	t.Helper()
	v := New(t)
	v.Mount(args...)
	return v
}

// Path returns the path of a name in the mount.
func (v *Volume) Path(name string) string { return filepath.Join(v.Mnt, name) }

// Start starts the daemon and does not wait for it.
func (v *Volume) Start(args ...string) {
	v.T.Helper()
	v.said.Reset()
	daemon, exited := v.Command(`exec "$0" mount --foreground "$STORE" mnt "$@"`), make(chan struct{})
	daemon.Args, daemon.Stderr = append(append(daemon.Args, v.Binary), args...), &v.said
	Must(v.T, daemon.Start())
	v.daemon, v.exited = daemon, exited
	go func() {
		_ = daemon.Wait() // Exited looks at the state
		close(exited)
	}()
}

// Mount starts the daemon and waits until it answers.
func (v *Volume) Mount(args ...string) {
	v.T.Helper()
	v.Start(args...)
	v.AwaitMount()
}

// AwaitMount follows Start.
func (v *Volume) AwaitMount() {
	v.T.Helper()
	Eventually(v.T, 60*time.Second, "the volume is mounted", func() bool {
		select {
		case <-v.exited:
			v.T.Fatalf("the daemon ended: %s", &v.said)
		default:
		}
		var stat unix.Statfs_t
		return unix.Statfs(v.Mnt, &stat) == nil && stat.Type == unix.FUSE_SUPER_MAGIC
	})
}

// Signal signals the daemon.
func (v *Volume) Signal(signal unix.Signal) { Must(v.T, v.daemon.Process.Signal(signal)) }

// Exited waits for the daemon, which must end well.
func (v *Volume) Exited() {
	v.T.Helper()
	<-v.exited
	state := v.daemon.ProcessState
	if v.daemon = nil; !state.Success() {
		v.T.Fatalf("the daemon ended with %v: %.8000s", state, &v.said)
	}
}

// Unmount runs `cdmifs umount`.
func (v *Volume) Unmount() {
	v.T.Helper()
	v.Run("cdmifs umount mnt")
	v.Exited()
}

// Remount leaves nothing in any cache but the disk's.
func (v *Volume) Remount(args ...string) {
	v.T.Helper()
	v.Unmount()
	v.Mount(args...)
}

// Kill kills the daemon, if it runs, and leaves its mount dead.
func (v *Volume) Kill() {
	if v.daemon != nil {
		_ = v.daemon.Process.Kill() // it may have ended
		<-v.exited
		v.daemon = nil
	}
}

// Check verifies the unmounted volume.
func (v *Volume) Check() {
	v.T.Helper()
	v.Run(`cdmifs check --read-data "$STORE"`)
}

// Status asks the mounted volume.
func (v *Volume) Status() Status {
	v.T.Helper()
	out, said, exit := v.Try("cdmifs status --json mnt")
	var status Status
	if err := json.Unmarshal([]byte(out), &status); err != nil || status.Healthy != (exit == 0) {
		v.T.Fatalf("status exits with %d and prints %s%s", exit, out, said)
	}
	return status
}
