package integration

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"cdmifs/integration/rig"
)

const noSpace = "No space left on device"

func TestDiskFilledThroughTheMount(t *testing.T) {
	v := rig.NewIn(t, rig.NewDisk(t, 1024).Path)
	v.Mount()
	rig.Tree(t, filepath.Join(v.Dir, "keep"), 1, 300)
	for i := range 22 {
		rig.Write(t, filepath.Join(v.Dir, "src", fmt.Sprint(i)), rig.Noise(uint64(i), 50<<20))
	}
	v.Run("rsync -aH keep mnt/")
	file, accepted := open(t, v.Path("last"), os.O_WRONLY|os.O_CREATE), []byte{}
	v.Refuse("rsync -a src mnt/", 0, noSpace)

	// Whatever write accepts is stored, to the last byte.
	for size, seed := 1<<20, uint64(100); size > 0; seed++ {
		data := rig.Noise(seed, size)
		n, err := file.Write(data)
		if accepted = append(accepted, data[:n]...); err != nil {
			expectErr(t, "a write to a full disk", err, unix.ENOSPC)
			size /= 32
		}
	}
	must(t, file.Close())
	if status := v.Status(); status.Healthy || status.StoredBytes < 700<<20 {
		t.Errorf("a full volume reports %+v", status)
	}
	v.Expect(`grep -c "disk is full" "$STORE/cdmifs.log" || true`, "1")
	v.Remount()
	expectContent(t, v.Path("last"), accepted)
	v.Same("keep", "mnt/keep")
	v.Run(`for f in mnt/src/*; do cmp "$f" "${f#mnt/}"; done`)

	v.Run("rm -r mnt/src; cdmifs gc mnt; cp src/21 mnt/again; cmp src/21 mnt/again")
	if status := v.Status(); !status.Healthy {
		t.Errorf("with room again it reports %+v", status)
	}
}

func TestDiskFilledFromOutside(t *testing.T) {
	disk := rig.NewDisk(t, 1024)
	v := rig.NewIn(t, disk.Path)
	v.Env = append(v.Env, "DISK="+disk.Path)
	const fill = `while fallocate -l 20M "$DISK/filler$RANDOM$RANDOM" 2>/dev/null; do :; done; ! cat /dev/zero >>"$DISK/filler" 2>/dev/null`
	v.Mount()
	rig.Tree(t, filepath.Join(v.Dir, "keep"), 1, 300)
	rig.Tree(t, filepath.Join(v.Dir, "new"), 2, 300)
	// Live and dead data share every pack, so freeing room takes room first.
	for i := range 300 {
		rig.Write(t, v.Path(fmt.Sprintf("mixed/%d.%d", i, i%3)), rig.Noise(uint64(i), 1<<20))
	}
	v.Run("rsync -aH keep mnt/; sync mnt")

	v.Run(fill)
	v.Refuse("rsync -aH new mnt/", 0, noSpace)
	v.Same("keep", "mnt/keep")
	v.Remount()
	v.Kill()
	v.Run(fill)
	v.Mount()
	v.Same("keep", "mnt/keep")

	v.Run("rm mnt/mixed/*.[12]; cdmifs gc mnt; rsync -aH new mnt/")
	v.Remount()
	v.Same("new", "mnt/new")
	expectContent(t, v.Path("mixed/3.0"), rig.Noise(3, 1<<20))
}

func TestMappedWritesToAFullDiskFailAloud(t *testing.T) {
	v, data := rig.NewIn(t, rig.NewDisk(t, 256).Path), rig.Noise(1, 120<<20)
	v.Mount()
	for name, flags := range map[string]int{"plain": 0, "exclusive": os.O_EXCL} {
		file := open(t, v.Path(name), os.O_RDWR|os.O_CREATE|flags)
		must(t, file.Truncate(int64(len(data))))
		mapped, err := unix.Mmap(int(file.Fd()), 0, len(data), unix.PROT_WRITE, unix.MAP_SHARED)
		must(t, err)
		copy(mapped, data)
		if err := errors.Join(unix.Munmap(mapped), file.Close()); flags == 0 {
			expectErr(t, "closing", err, unix.ENOSPC)
		}
		v.Refuse("touch -d 2001-01-01 mnt/"+name, 1, noSpace)
		v.Refuse("mv mnt/"+name+" mnt/vouched", 1, noSpace)
		v.Refuse("sync mnt", 1, noSpace)
		v.Run("rm mnt/" + name + "; cdmifs gc mnt")
	}
	v.Refuse("cdmifs umount mnt", 1, "were lost")
	v.Kill()
}

func TestPunchingHolesInAFullDiskLeavesItUsable(t *testing.T) {
	v := rig.NewIn(t, rig.NewDisk(t, 400).Path)
	v.Mount()
	v.Refuse("cat /dev/urandom >mnt/image", 1, noSpace)
	file := open(t, v.Path("image"), os.O_RDWR)
	release := holdPacks(v) // or else the collector makes room
	var err error
	for off := int64(0); err == nil && off < 150<<20; off += 32 << 10 {
		err = unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, 512)
	}
	expectErr(t, "punching on and on", err, unix.ENOSPC)
	must(t, file.Close())
	release()
	v.Expect("rm mnt/image; cdmifs gc mnt >/dev/null; echo room >mnt/file; sync mnt; cat mnt/file", "room")
}

func TestWritersWaitForTheCollector(t *testing.T) {
	t.Parallel()
	const write = "head -c 130M /dev/urandom >"
	for name, c := range map[string]struct{ first, second string }{
		"deleted":     {write + "mnt/old; sync mnt; rm mnt/old", write + "mnt/new"},
		"overwritten": {write + "mnt/file", "head -c 130M /dev/urandom | dd of=mnt/file conv=notrunc bs=1M status=none"},
		"in a snapshot": {
			write + "mnt/old; mkdir mnt/cdmi_snapshots/one; rm mnt/old; cdmifs snapshot delete mnt one",
			"mkdir src; " + write + "src/new; cdmifs push src mnt/copy",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := rig.NewIn(t, rig.NewDisk(t, 400).Path) // it has room for one of the two
			v.Mount()
			v.Run(c.first + "; " + c.second + "; sync mnt")
		})
	}
}

func TestReplacedMetadataGivesItsRoomBack(t *testing.T) {
	t.Parallel()
	v := rig.NewIn(t, rig.NewDisk(t, 260).Path)
	v.Mount()
	v.Run("touch mnt/file")
	file := open(t, v.Path("file"), os.O_RDWR)
	for round := range uint64(1200) { // That is 70 MiB, each of which the volume needs three times free.
		must(t, unix.Fsetxattr(int(file.Fd()), "user.large", rig.Noise(round, 60_000), 0))
		must(t, file.Sync())
	}
	v.Run("cdmifs gc mnt")
	if size := v.Status().MetadataBytes; size > 2<<20 {
		t.Errorf("the metadata of one file takes %d bytes", size)
	}
}

// Badger drops the tables of a compaction that cannot make new ones.
func TestADiskWithoutInodesIsNotCompacted(t *testing.T) {
	t.Parallel()
	disk := rig.NewDisk(t, 400, "-N 200")
	v := rig.NewIn(t, disk.Path)
	v.Mount()
	const files = 800
	for i := range uint64(files) {
		path := v.Path(fmt.Sprint(i))
		must(t, os.WriteFile(path, nil, 0o644))
		must(t, unix.Setxattr(path, "user.large", rig.Noise(i, 50_000), 0))
	}
	v.Run("sync mnt")
	rig.Eventually(t, usualWait, "the log is flushed", func() bool {
		return v.Run(`ls "$STORE/meta" | grep -c 'mem$'`) == "1"
	})
	v.Run("mkdir " + disk.Path + "/other; cd " + disk.Path + "/other; seq 5000 | xargs touch || true")
	rig.Eventually(t, usualWait, "writes are refused", func() bool {
		_, stderr, _ := v.Try("echo new >>mnt/0")
		return strings.Contains(stderr, noSpace)
	})
	v.Run("rm -r " + disk.Path + "/other")
	v.Remount()
	v.Expect("getfattr -n user.large mnt/* | grep -c ^user.large", fmt.Sprint(files))
}

func TestXFSTakesWhatDfShows(t *testing.T) {
	t.Parallel()
	disk := rig.NewDisk(t, 440)
	disk.Reformat("mkfs.xfs -qf")
	v := rig.NewIn(t, disk.Path)
	v.Mount()
	v.Run(`head -c 150M /dev/urandom >data; for i in $(seq 6); do cp data mnt/file; rm mnt/file; cdmifs gc mnt; done`)
}

func TestPacksOnADiskOfTheirOwn(t *testing.T) {
	t.Parallel()
	disk := rig.NewDisk(t, 200)
	v := rig.New(t)
	v.Run(`cdmifs init "$STORE"; rmdir "$STORE/packs"; mkdir ` + disk.Path + `/packs; ln -s ` + disk.Path + `/packs "$STORE"`)
	v.Mount()
	v.Refuse("cat /dev/urandom >mnt/old", 1, noSpace)
	v.Run("sync mnt; rm mnt/old; head -c 80M /dev/urandom >mnt/new; sync mnt")
}

func TestAnUnfinishedPushDoesNotKeepTheDiskFull(t *testing.T) {
	t.Parallel()
	s := rig.Serve(rig.NewIn(t, rig.NewDisk(t, 300).Path))
	s.Run("head -c 150M /dev/urandom >large")
	s.Refuse("cdmifs push large mnt/large", 1, "full")
	s.Run("head -c 60M /dev/urandom >mnt/file; rm mnt/file; cdmifs gc mnt")

	var batches atomic.Int64
	proxy := tampering(t, s, func(call string, reply []byte) []byte {
		if call == "apply" && batches.Add(1) == 5 {
			s.Run("kill $(cat pid); sleep .2")
		}
		return reply
	})
	s.Refuse("echo $$ >pid; exec cdmifs push large "+proxy+"/large", 1, "interrupted")
	s.Refuse("cat /dev/urandom >mnt/filler", 1, noSpace)
	rig.Eventually(t, time.Minute, "the interrupted push gives its room back", func() bool {
		_, _, status := s.Try("head -c 10M /dev/urandom >mnt/file")
		return status == 0
	})
}

func TestPreallocationRefusesNothingThatWouldFit(t *testing.T) {
	t.Parallel()
	v := rig.NewIn(t, rig.NewDisk(t, 300).Path)
	v.Mount()
	v.Run(`head -c 60M /dev/urandom >data; cp data mnt/first; sync mnt
		: >mnt/second; fallocate --keep-size -l 1G mnt/second
		fallocate -l 180M mnt/second
		cat data data data | dd of=mnt/second conv=notrunc bs=1M status=none
		cat data data data | cmp - mnt/second`)
}

func TestWritersGetRoomOnceAFailedCollectionIsCured(t *testing.T) {
	t.Parallel()
	v := rig.NewIn(t, rig.NewDisk(t, 300).Path)
	v.Mount()
	v.Run(`head -c 70M /dev/urandom >mnt/old; sync mnt; echo stray >"$STORE/roots/00000009"; rm mnt/old`)
	v.Refuse("cat /dev/urandom >mnt/new", 1, noSpace)
	v.Run(`rm "$STORE/roots/00000009"`)
	rig.Eventually(t, usualWait, "a write finds room", func() bool {
		_, _, status := v.Try("head -c 20M /dev/urandom >>mnt/new")
		return status == 0
	})
}
