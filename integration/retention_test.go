package integration

import (
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"cdmifs/integration/rig"
)

func TestALockClosesEveryDoor(t *testing.T) {
	v := backedUp(t)
	v.Run("ln mnt/host/file mnt/outside; mkdir mnt/other $S/a; echo x >mnt/new")
	early := open(t, v.Path("host/file"), os.O_RDWR)
	mapped, err := unix.Mmap(int(early.Fd()), 0, 4, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	v.Run("cdmifs retain --for 1h mnt/host")

	_, err = early.WriteAt([]byte("x"), 0)
	expectErr(t, "a write by an open descriptor", err, unix.EPERM)
	expectErr(t, "its truncation", early.Truncate(0), unix.EPERM)
	expectErr(t, "a hole", unix.Fallocate(int(early.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 9), unix.EPERM)
	source := open(t, v.Path("new"), os.O_RDONLY)
	_, err = unix.CopyFileRange(int(source.Fd()), nil, int(early.Fd()), nil, 1, 0)
	expectErr(t, "a copy into it", err, unix.EPERM)
	copy(mapped, "bad")
	v.Expect("cat mnt/host/file", "one")
	must(t, unix.Munmap(mapped))
	_, _ = early.Close(), source.Close() // the first may report the mapped write
	expectErr(t, "an exchange", unix.Renameat2(unix.AT_FDCWD, v.Path("other"), unix.AT_FDCWD, v.Path("host"), unix.RENAME_EXCHANGE), unix.EPERM)
	for range 2 {
		for _, script := range []string{
			"echo x >mnt/outside", "truncate -s 0 mnt/outside", "chmod 0 mnt/outside", "touch mnt/host/file", "chown 5 mnt/host/d1", "setfattr -x user.colour mnt/outside",
			"setfattr -n user.cdmi_mimetype -v a/b mnt/outside", "rm mnt/host/file", "rmdir mnt/host/empty", "mv mnt/new mnt/host/file", "mv mnt/host/d1 mnt/other",
			"mv mnt/host mnt/moved", "mv mnt/new mnt/host/d1/e1", "ln mnt/host/file mnt/link", "mkdir mnt/host/d1/new", "setfattr -x user.cdmi_retention_period mnt/host",
		} {
			v.Refuse(script, 1, "Operation not permitted")
		}
		v.Refuse("cdmifs snapshot delete mnt/host a", 1, "kept until")
		v.Refuse("cdmifs retain --for 1m mnt/host", 1, "never shortened")
		v.Remount()
	}
	v.Expect(`run job `+spec("delete", `["/host/","/host/file","/host/cdmi_snapshots/a"]`), "Error: 3 of 3 targets failed")
	v.Run(`rm mnt/outside; mkdir $S/b; cdmifs clone mnt/host mnt/copy; rm -r mnt/copy; get cdmi_retention_period mnt/host/d1/link | grep -q Z/`)
	v.Same("src", "mnt/host")
	v.Refuse(`cdmifs release "$STORE" /host`, 1, "umount")
	v.Unmount()
	v.Refuse(`cdmifs release "$STORE" /host/d1`, 1, "directory above")
	v.Run(`cdmifs release "$STORE" /host`)
	v.Mount()
	v.Run("cdmifs snapshot delete mnt/host a; cdmifs snapshot delete mnt/host b; rm -r mnt/host")
}

func TestHoldsAndExpiry(t *testing.T) {
	t.Parallel() // it mostly waits
	v := mountedJobs(t)
	v.Run(`cd mnt; mkdir -p tree/sub goes/sub held cdmi_snapshots/goes; touch file tree/sub/file goes/sub/file
		cdmifs retain --hold one --hold two held; cdmifs retain --for 3s --autodelete held; cdmifs retain --for 3s tree; cdmifs retain --for 3s --autodelete goes
		put cdmi_retention_autodelete true cdmi_snapshots/goes; put cdmi_retention_period 3s cdmi_snapshots/goes`)
	v.Expect("run label "+spec("update_metadata", `["/file"]`, `"cdmi_job_action_params":{"update_add":{"cdmi_hold_id":["case"],"colour":"red"}}`), "Complete")
	v.Expect("run lift "+spec("update_metadata", `["/file"]`, `"cdmi_job_action_params":{"update_modify":{"cdmi_hold_id":[]}}`), "Error: 1 of 1 targets failed")
	v.Refuse("touch mnt/new; mv mnt/new mnt/file", 1, "not permitted")
	v.Remount()
	rig.Eventually(t, 30*time.Second, "what expired has gone", func() bool { return v.Run("ls mnt/cdmi_snapshots; ls mnt") == "file\nheld\nnew\ntree" })
	v.Refuse("echo x >mnt/tree/sub/file", 1, "not permitted")
	v.Refuse("rmdir mnt/held", 1, "not permitted")
	v.Run("rm -r mnt/tree")
	v.Unmount()
	v.Run(`cdmifs release "$STORE" /held --hold one`)
	v.Mount()
	v.Expect("get cdmi_hold_id mnt/held", `["two"]`)
	v.Unmount()
	v.Run(`cdmifs release "$STORE" /held --hold two`)
	v.Mount()
	rig.Eventually(t, 30*time.Second, "what was released has gone", func() bool { return v.Run("ls mnt") == "file\nnew" })
}

func TestCopiedAttributesLockNothing(t *testing.T) {
	v := mountedJobs(t)
	v.Run(`mkdir -p src/dir; touch src/file; for f in src src/*; do put cdmi_retention_period 1s $f; put cdmi_retention_autodelete true $f; put cdmi_hold_id x $f; done
		mkdir mnt/cdmi_snapshots/a`)
	v.Refuse("rsync -aX src/ mnt/copy/", 23, "not permitted")
	v.Refuse("rsync -dX src/ mnt/cdmi_snapshots/a/", 23, "not permitted")
	v.Refuse("put cdmi_retention_period 1h mnt/copy", 1, "not permitted")
	v.Refuse("put cdmi_retention_period soon mnt/cdmi_snapshots/a", 1, "Invalid argument")
	v.Refuse("put cdmi_retention_period 2001-01-01T00:00Z/2002-01-01T00:00Z mnt/cdmi_snapshots/a", 1, "Invalid argument")
	v.Run("rm -r mnt/copy; cdmifs snapshot delete mnt a")
}
