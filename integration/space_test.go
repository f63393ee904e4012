package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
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

func packBytes(v *rig.Volume) int {
	out, _, _ := v.Try(`du -sb "$STORE/packs" | cut -f1`) // packs may vanish under it
	size, err := strconv.Atoi(out)
	must(v.T, err)
	return size
}

func TestSpaceComesBackByItself(t *testing.T) {
	v := rig.Mounted(t)
	for i := range 100 {
		rig.Write(t, v.Path(fmt.Sprintf("%d.%d", i, i%5)), rig.Noise(uint64(i), 1<<20))
	}
	v.Run("sync mnt; rm mnt/*.[123]; for f in mnt/*.4; do dd if=mnt/0.0 of=$f conv=notrunc bs=64k status=none; done")
	rig.Eventually(t, 90*time.Second, "the packs have shrunk", func() bool { return packBytes(v) < 26<<20 })
	v.Remount()
	expectContent(t, v.Path("95.0"), rig.Noise(95, 1<<20))
	expectContent(t, v.Path("94.4"), rig.Noise(0, 1<<20))
}

func TestCollectorRacesWritesOfWhatItDrops(t *testing.T) {
	v := rig.Mounted(t)
	rig.Write(t, filepath.Join(v.Dir, "data"), rig.Noise(1, 6<<20))
	collect := v.Command("while [ ! -e stop ]; do cdmifs gc mnt; done")
	must(t, collect.Start())
	v.Run(`for i in $(seq 60); do
		case $((i % 3)) in
		0) dd if=data of=mnt/file bs=300k status=none ;;
		1) cp data mnt/first; cp mnt/first mnt/file; rm mnt/first ;;
		2) cp data mnt/first; exec 3<mnt/first; rm mnt/first; sleep 0.03; cat <&3 >mnt/file; exec 3<&- ;;
		esac
		sleep 0.0$((RANDOM % 4))
		dd if=mnt/file iflag=direct bs=1M status=none | cmp - data
		[ $i = 60 ] || { rm mnt/file; sleep 0.0$((RANDOM % 4)); }
	done; touch stop`)
	must(t, collect.Wait())
	v.Remount()
	v.Run("cmp data mnt/file")
}

func TestDfAndDuAreHonest(t *testing.T) {
	v := rig.NewIn(t, rig.NewDisk(t, 1024).Path)
	v.Mount()
	df := func(field string) int {
		mebibytes, err := strconv.Atoi(v.Run("sync mnt; df -m --output=" + field + " mnt | tail -1"))
		must(t, err)
		return mebibytes
	}
	before := df("avail")
	v.Run("head -c 100M /dev/urandom >mnt/a; cp mnt/a mnt/b; truncate -s 1T mnt/sparse; head -c 9M /dev/zero >mnt/zeros")
	if taken, used := before-df("avail"), df("used"); taken < 100 || taken > 108 || used < 100 || used > 108 {
		t.Errorf("100 MiB and a copy took %d MiB, and df says %d are used", taken, used)
	}
	v.Expect("cd mnt; du -m a b sparse zeros | cut -f1 | xargs", "100 100 0 0")
	v.Run(fmt.Sprintf("head -c %dM /dev/urandom >mnt/rest", df("avail")*97/100))
}
