package integration

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"cdmifs/integration/rig"
)

func TestShiftedBytesKeepTheirSavings(t *testing.T) {
	v, data := rig.Mounted(t), rig.Noise(1, 32<<20)
	rig.Write(t, v.Path("before"), data)
	before := v.Status()
	rig.Write(t, v.Path("after"), slices.Concat([]byte("new"), data[:9<<20], data[9<<20+77:]))
	if added := v.Status().StoredBytes - before.StoredBytes; added > 600<<10 {
		t.Errorf("two small edits added %d bytes", added)
	}
}

func TestOrderOfWritesDoesNotMatter(t *testing.T) {
	v, rng, data := rig.Mounted(t), rig.Random(t), rig.Noise(1, 12<<20)
	rig.Write(t, v.Path("whole"), data)
	want := v.Status().UniqueBytes
	const piece = 96 << 10
	file := open(t, v.Path("shuffled"), os.O_RDWR|os.O_CREATE)
	for n, i := range rng.Perm(len(data) / piece) {
		if writeAt(t, file, data[i*piece:][:piece], int64(i*piece)); n%30 == 0 {
			must(t, file.Sync())
		}
	}
	must(t, file.Close())
	v.Run("cmp mnt/whole mnt/shuffled; cdmifs gc mnt")
	if got := v.Status().UniqueBytes; got != want {
		t.Errorf("%d unique bytes, want %d", got, want)
	}
}

func TestGit(t *testing.T) {
	v := rig.Mounted(t)
	rig.Tree(t, v.Path("repo"), 1, 200)
	v.Run(`cd mnt/repo; git init -q; git config user.name test; git config user.email test@example.invalid
		git add .; git commit -qm one; git checkout -qb other; git rm -rq d1; git commit -qm two; git checkout -q -
		git gc -q; git clone -q . ../clone`)
	v.Remount()
	v.Expect("cd mnt/clone; git fsck --strict; git status --porcelain; diff -r -x .git . ../repo; git rev-list --all --count", "2")
}

func TestSQLite(t *testing.T) {
	v := rig.Mounted(t)
	for _, journal := range []string{"delete", "wal"} {
		v.Run(`db=mnt/` + journal + `; sqlite3 $db 'pragma journal_mode=` + journal + `; create table t(n, b)'
			for w in 1 2 3; do
				for i in $(seq 40); do echo "insert into t values($i, randomblob(9000));"; done | sqlite3 -bail -cmd '.timeout 60000' $db &
				pids="${pids-} $!"
			done
			for pid in $pids; do wait $pid; done
			sqlite3 $db 'delete from t where n > 30; vacuum'`)
		v.Kill()
		v.Mount()
		v.Expect("sqlite3 mnt/"+journal+" 'pragma integrity_check; select count(*) from t'", "ok\n90")
	}
}

func TestRaceDetectorUnderLoad(t *testing.T) {
	t.Parallel()
	v := rig.New(t)
	v.Binary = filepath.Join(v.Dir, "cdmifs-race")
	must(t, rig.Build(v.Binary, true))
	rig.Tree(t, filepath.Join(v.Dir, "src"), 1, 200)
	v.Mount("--memory", "128M")
	v.Run(`work() { for i in 1 2; do rsync -aHAX src/ mnt/$1/; cp -a mnt/$1 mnt/$1.copy; diff -r src mnt/$1.copy; rm -r mnt/$1.copy; done; }
		edit() { for i in $(seq 60); do
			dd if=/dev/urandom of=mnt/shared bs=50k seek=$((RANDOM % 60)) count=3 conv=notrunc status=none
			cat mnt/shared >/dev/null; truncate -s $((RANDOM * 90)) mnt/shared; setfattr -n user.n -v $i mnt/shared
		done; }
		(while [ ! -e stop ]; do cdmifs gc mnt; cdmifs status mnt; sync mnt; ls -lR mnt || true; done >/dev/null 2>&1) & tending=$!
		clones() { mkdir mnt/seed; cp -a src/d1 mnt/seed; for i in 1 2 3; do
			cdmifs clone mnt/seed mnt/clone
			echo '{"cdmi_job_action":"delete","cdmi_job_target":["/clone"]}' | cdmifs job submit mnt - --wait >/dev/null
		done; }
		snapshots() { for i in $(seq 12); do
			mkdir mnt/cdmi_snapshots/$i; ls -lR mnt/cdmi_snapshots/$i; cdmifs snapshot prune mnt --keep-last 2; cdmifs du mnt/cdmi_snapshots/$i
			mkdir mnt/kept$i; cdmifs retain --for 1h mnt/kept$i; [ $((i % 6)) != 0 ] || cdmifs scrub mnt
		done >/dev/null; }
		touch mnt/cdmi_jobs/events
		setfattr -n user.cdmi_scope_specification -v '[]' mnt/cdmi_jobs/events
		setfattr -n user.cdmi_queue_type -v cdmi_notification_queue mnt/cdmi_jobs/events
		for job in "work a" "work b" edit edit clones snapshots; do $job & pids="${pids-} $!"; done
		for pid in $pids; do wait $pid; done
		touch stop; wait $tending`)
	v.Same("src", "mnt/a")
	v.Unmount() // a daemon that saw a race exits with 66
}
