package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"cdmifs/integration/rig"
)

// backedUp returns a volume whose mnt/host holds src, a tree with everything that rsync -aHAX keeps. $S is its list of snapshots.
func backedUp(t *testing.T, args ...string) jobs {
	v := mountedJobs(t, args...)
	v.Env = append(v.Env, "S=mnt/host/cdmi_snapshots")
	rig.Tree(t, filepath.Join(v.Dir, "src"), 1, 120)
	v.Run(`cd src; echo one >file; ln file d1/link; setfattr -n user.colour -v red file; setfacl -m u:1234:r file; setfacl -dm u:1234:rx d2
		truncate -s 64M sparse; echo end >>sparse; mkfifo fifo; touch $'odd\xff\n'; mkdir empty; cd ..; rsync -aHAXS src/ mnt/host/`)
	return v
}

func TestSnapshotsKeepEverything(t *testing.T) {
	v := backedUp(t)
	v.Run(`setfattr -n user.cdmi_mimetype -v text/plain mnt/host/file; mkdir $S/monday; cp -a src monday
		echo second >src/file; rm -r src/d3; mkdir src/new; chmod 700 src/d4; rsync -aHAX --delete src/ mnt/host/; cdmifs snapshot create mnt/host tuesday
		find mnt/host -mindepth 1 -delete; cdmifs gc mnt`)
	for range 2 {
		v.Same("monday", "$S/monday")
		v.Same("src", "$S/tuesday")
		v.Expect("get cdmi_mimetype $S/monday/file; echo; du -k $S/monday/sparse | cut -f1; ls -A mnt/host; ls $S", "text/plain\n4\nmonday\ntuesday")
		v.Remount()
	}
	v.Expect(`find $S -type f -printf '%i %n\n' | sort | uniq -c | awk '$1 != $3' | wc -l; ls -i $S/monday | grep -c "$(stat -c %i $S/monday/file)"`, "0\n1")
	v.Expect(`rsync -aH $S/ both/; stat -c %h both/*/file; cat both/*/file`, "2\n2\none\nsecond")
	v.Expect(`cdmifs snapshot diff mnt/host monday tuesday | grep -av '^- d3/.'`, "M d1/link\n- d3/\nU d4/\nM file\n+ new/")
	v.Expect(`cat mnt/cdmi_objectid/$(get cdmi_objectID $S/monday/file)`, "one")
	before := v.Status().UniqueBytes
	v.Run("cdmifs snapshot restore mnt/host monday mnt/back; cdmifs snapshot restore mnt/host tuesday mnt/host; cp -a $S/monday mnt/copied; cdmifs gc mnt")
	if v.Same("monday", "mnt/back"); v.Status().UniqueBytes != before {
		t.Error("a restore stored data")
	}
	v.Same("monday", "mnt/copied")
	v.Same("src", "mnt/host")
	v.Refuse("cdmifs snapshot restore mnt/host monday mnt/back", 1, "replaces nothing")
	v.Refuse("cdmifs snapshot diff mnt/host monday friday", 1, `no snapshot "friday"`)
}

func TestNoFileOperationChangesOrRemovesASnapshot(t *testing.T) {
	v := backedUp(t)
	v.Run("mkdir $S/a mnt/other")
	for _, script := range []string{
		"echo x >>$S/a/file", "truncate -s 0 $S/a/file", "touch $S/a/file", "chmod 0 $S/a", "rm $S/a/file", "mkdir $S/a/x", "touch $S/x", "rmdir $S/a/empty",
		"setfattr -n user.x -v y $S/a/file", "setfattr -n user.cdmi_mimetype -v a/b $S/a/file", "mv $S/a $S/b", "mv $S/a mnt/b", "mv mnt/other $S/b", "ln -s x $S/a/x",
	} {
		v.Refuse(script, 1, "Read-only file system")
	}
	v.Refuse("ln $S/a/file mnt/link", 1, "cross-device")
	v.Refuse("rmdir $S/a", 1, "not permitted")
	v.Refuse("mv $S mnt/moved", 1, "not permitted")
	v.Refuse("cdmifs snapshot create mnt/host a", 1, "never replaced")
	v.Refuse("cdmifs snapshot create $S/a b", 1, "only directories")
	v.Refuse("rm -rf $S", 1, "Read-only")
	v.Refuse("rm -rf mnt/host", 1, "not empty")
	expectErr(t, "a rename over it", unix.Rename(v.Path("other"), v.Path("host")), unix.ENOTEMPTY)
	v.Expect(`run all `+spec("delete", `["/host/","/host/cdmi_snapshots/","/host/cdmi_snapshots/a/file"]`), "Error: 3 of 3 targets failed")
	v.Run(`grep -q 'directory has snapshots' "$STORE/cdmifs.log"; grep -q 'another has its name' "$STORE/cdmifs.log"; mv mnt/host mnt/moved`)
	v.Same("src", "mnt/moved/cdmi_snapshots/a")
	held := open(t, v.Path("moved/cdmi_snapshots/a/d1/e0/f50"), os.O_RDONLY)
	v.Expect(`run one `+spec("delete", `["/moved/cdmi_snapshots/a/"]`)+`; [ ! -e mnt/moved/cdmi_snapshots/a ]; rmdir mnt/moved; rm $J/*`, "Complete")
	must(t, held.Close())
	if v.Run("cdmifs gc mnt"); v.Status().UniqueBytes != 0 {
		t.Errorf("%d bytes outlive the snapshot", v.Status().UniqueBytes)
	}
}

func TestASourceThatHoldsTheSpecialNames(t *testing.T) {
	v := backedUp(t)
	v.Run(`mkdir $S/kept; cp -a src before; mkdir -p src/cdmi_snapshots/{kept,new} src/cdmi_jobs; echo x >src/cdmi_snapshots/new/x; touch src/d1/cdmi_snapshots
		setfattr -n user.cdmi_hold_id -v trap src/cdmi_snapshots/kept`)
	v.Refuse("rsync -aHAX --delete src/ mnt/host/", 23, "cdmi_snapshots")
	v.Refuse("cp -a src/. mnt/host/", 1, "cdmi_snapshots")
	v.Expect(`ls $S; cdmifs retain $S/kept | grep -c 'not locked'; grep -q nospecial "$STORE/cdmifs.log"`, "kept\n1")
	v.Remount("-o", "nospecial")
	v.Run(`setfattr -x user.cdmi_hold_id src/cdmi_snapshots/kept; rsync -aHAX --delete src/ mnt/host/; cdmifs snapshot create mnt/host second
		cdmifs snapshot restore mnt/host kept mnt/one; cdmifs snapshot restore mnt/host second mnt/two`)
	v.Same("before", "mnt/one")
	v.Same("src", "mnt/two")
}

func TestOldPermissionsGuardOldData(t *testing.T) {
	rig.NeedRoot(t)
	v := mountedJobs(t, "-o", "allow_other")
	owner, other := v.As(1001), v.As(1002)
	v.Run("install -d -o 1001 -m 777 mnt/home")
	owner.Run(`cd mnt/home; mkdir -m 700 private; echo secret >private/file; mkdir cdmi_snapshots/a; echo >private/file; chmod 755 private; cdmifs snapshot create . b`)
	other.Refuse("cat mnt/home/cdmi_snapshots/a/private/file", 1, "Permission denied")
	other.Refuse("cat mnt/cdmi_objectid/"+v.Run("get cdmi_objectID mnt/home/cdmi_snapshots/a/private/file"), 1, "Permission denied")
	other.Refuse("cdmifs snapshot restore mnt/home a mnt/home/stolen", 1, "permission denied")
	other.Expect("cdmifs snapshot diff mnt/home a b", "U private/\n? private/")
	other.Refuse("mkdir mnt/home/cdmi_snapshots/c", 1, "Permission denied")
	for _, command := range []string{"snapshot create mnt/home c", "snapshot delete mnt/home a", "snapshot prune mnt/home --keep-last 1", "retain --for 1h mnt/home/cdmi_snapshots/a"} {
		other.Refuse("cdmifs "+command, 1, "owner")
	}
	other.Refuse("cdmifs du mnt/home", 1, "only root")
	other.Expect("run job "+spec("delete", `["/home/cdmi_snapshots/a"]`), "Error: 1 of 1 targets failed")
	owner.Expect("chmod 700 mnt/home; cdmifs snapshot delete mnt/home a; ls mnt/home/cdmi_snapshots", "b")
	other.Refuse("cdmifs snapshot list mnt/home", 1, "permission denied")
}

func TestABatchSnapshotsAndPrunes(t *testing.T) {
	v := backedUp(t)
	v.Run(`echo '{"cdmi_job_action":"org.cdmifs.snapshot"}' >$J/snap; echo '{"cdmi_job_action":"prune","cdmi_job_action_params":{"keep_last":2}}' >$J/thin
		mkdir $S/old $S/held; cdmifs retain --hold audit $S/held`)
	v.Expect("cdmifs snapshot prune mnt/host --keep-daily 1 --dry-run | grep -c would; ls $S", "1\nheld\nold")
	for i := range 3 {
		v.Expect(fmt.Sprint("run nightly", i, " ", spec("batch_sequential", `["/host/"]`, `"cdmi_job_action_params":["/cdmi_jobs/snap","/cdmi_jobs/thin"]`)), "Complete")
	}
	v.Expect("ls $S | cut -c1-2", "20\n20\nhe")
	v.Refuse("cdmifs snapshot prune mnt/host", 2, "every snapshot")
	v.Refuse("start empty "+spec("prune", `["/host/"]`), 1, "Invalid argument")
}

func TestDuSaysWhatDeletingWouldFree(t *testing.T) {
	v := mountedJobs(t)
	const mib = 1 << 20
	for i, name := range []string{"host/old", "host/shared", "host/linked"} {
		rig.Write(t, v.Path(name), rig.Noise(uint64(i), mib<<i))
	}
	v.Run(`cd mnt; ln host/linked host/twin; mkdir host/cdmi_snapshots/{a,b}; rm host/old; ln host/linked outside; mkdir copy; cp host/shared copy`)
	type sizes struct {
		Logical int64 `json:"logical_bytes"`
		Stored  int64 `json:"stored_bytes"`
		Freed   int64 `json:"freed_bytes"`
	}
	var last sizes
	for _, c := range []struct {
		paths string
		want  sizes
	}{
		{"host", sizes{6, 6, 0}}, {"host host/shared host", sizes{6, 6, 0}}, {"host/cdmi_snapshots/a", sizes{7, 7, 0}},
		{"host/cdmi_snapshots/*", sizes{14, 7, 1}}, {"host/cdmi_snapshots/*/old", sizes{2, 1, 0}}, {"host host/cdmi_snapshots outside", sizes{20, 7, 5}},
		{"host host/cdmi_snapshots copy", sizes{22, 7, 3}},
	} {
		last = rig.JSON[sizes](v.Shell, "cd mnt; cdmifs du --json "+c.paths)
		if got := (sizes{last.Logical / mib, last.Stored / mib, last.Freed / mib}); got != c.want {
			t.Errorf("%s: %+v MiB, want %+v", c.paths, got, c.want)
		}
	}
	before := v.Status().StoredBytes
	v.Run("cd mnt; cdmifs snapshot delete host a; cdmifs snapshot delete host b; rm -r host copy; cdmifs gc .")
	if freed := before - v.Status().StoredBytes; freed < last.Freed*98/100 || freed > last.Freed*102/100 {
		t.Errorf("it freed %d bytes, and du said %d", freed, last.Freed)
	}
}

func TestSpaceComesBackAfterAPrune(t *testing.T) {
	t.Parallel() // it mostly waits
	v := rig.Mounted(t)
	v.Run("head -c 1M /dev/urandom >mnt/file; mkdir mnt/cdmi_snapshots/a; rm mnt/file; mkdir mnt/cdmi_snapshots/b; cdmifs gc mnt; cdmifs snapshot prune mnt --keep-last 1")
	rig.Eventually(t, time.Minute, "the space is back", func() bool { return v.Status().StoredBytes < 1<<19 })
}

func TestDuCountsHardLinksByTheirNames(t *testing.T) {
	rig.Mounted(t).Expect(`cd mnt; mkdir d e; head -c 4M /dev/urandom >d/a; ln d/a e/b
		for paths in "d/a e/b" "d d/a" "d e/b"; do cdmifs du --json $paths | grep -c 'freed_bytes": 0' || true; done`, "0\n1\n0")
}

func TestWhoeverTakesASnapshotMayBeACopierAndSetsNoLock(t *testing.T) {
	v := rig.Mounted(t)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	must(t, os.Mkdir(v.Path("cdmi_snapshots/a"), 0o755))
	expectErr(t, "a hold", unix.Setxattr(v.Path("cdmi_snapshots/a"), "user.cdmi_hold_id", []byte("x"), 0), unix.EPERM)
	v.Refuse(`mkdir -p src/cdmi_snapshots/b; ln -s "$(which rsync)" rsync-3.5; ./rsync-3.5 -aX src/ mnt/`, 23, "not permitted")
	v.Refuse("touch mnt/file; cdmifs retain --autodelete mnt/file", 1, "needs a period")
}
