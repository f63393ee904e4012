package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"cdmifs/integration/rig"
)

// backUp syncs often, so that a crash meets commits at every stage.
const backUp = `(while sync mnt; do sleep 0.0$((RANDOM % 9)); done) &
trap "kill $!" EXIT
rsync -aHAX --delete $RSYNC_FLAGS src/ mnt/copy/`

// crashInMidBackup changes the source, backs it up beside a collection, and crashes.
func crashInMidBackup(v *rig.Volume, rng *rand.Rand, round int, crash func()) {
	rig.Tree(v.T, filepath.Join(v.Dir, "src"), uint64(round), 600)
	v.Run(fmt.Sprintf("find src -exec touch -h -d @%d {} +", 1_600_000_000+round))
	flags := []string{"", "--inplace", "--inplace --no-whole-file"}[round%3]
	backup := v.Command("RSYNC_FLAGS='" + flags + "'\n" + backUp)
	collect := v.Command("while cdmifs gc mnt; do :; done")
	must(v.T, backup.Start())
	must(v.T, collect.Start())
	time.Sleep(time.Duration(rng.IntN(700)) * time.Millisecond)
	crash()
	// rsync can hang when its destination dies under it.
	_ = errors.Join(backup.Cancel(), collect.Cancel(), backup.Wait(), collect.Wait())
}

// expectNoFalseWitness is the promise that rsync relies on: a file with the
// source's size and time has the source's bytes.
func expectNoFalseWitness(v *rig.Volume) (vouched int) {
	src := filepath.Join(v.Dir, "src")
	must(v.T, filepath.WalkDir(src, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		original, err := entry.Info()
		copied := v.Path("copy" + strings.TrimPrefix(path, src))
		if info, _ := os.Lstat(copied); err == nil && info != nil && info.Size() == original.Size() && info.ModTime().Equal(original.ModTime()) {
			want, err := os.ReadFile(path)
			must(v.T, err)
			expectContent(v.T, copied, want)
			vouched++
		}
		return err
	}))
	return vouched
}

func TestKillsInMidBackup(t *testing.T) {
	t.Parallel()
	v, rng := rig.Mounted(t), rig.Random(t)
	vouched := 0
	for round := range 15 {
		crashInMidBackup(v, rng, round, func() {
			if round%5 == 1 { // on a busy machine the others may all come before the first commit
				rig.Eventually(t, 2*time.Minute, "the backup is under way", func() bool {
					info, err := os.Stat(v.Path("copy/d0/e0/f0"))
					return err == nil && info.ModTime().Unix() == int64(1_600_000_000+round)
				})
				v.Run("sync mnt")
			}
			v.Kill()
		})
		for range 3 { // during recovery
			v.Start()
			time.Sleep(time.Duration(rng.IntN(40_000)) * time.Microsecond)
			v.Kill()
		}
		if round%5 == 0 {
			v.Check()
		}
		v.Mount()
		vouched += expectNoFalseWitness(v)
		if round%2 == 0 {
			v.Run("rsync -aHAX --delete src/ mnt/copy/")
			v.Same("src", "mnt/copy")
		}
	}
	if vouched == 0 {
		t.Error("no file ever outlived a kill")
	}
}

func TestKillsWhileTheVolumeIsMade(t *testing.T) {
	v, rng := rig.New(t), rig.Random(t)
	for range 15 {
		v.Run(`rm -rf "$STORE"`)
		v.Start()
		time.Sleep(time.Duration(rng.IntN(60_000)) * time.Microsecond)
		v.Kill()
		v.Mount()
		v.Expect("echo whole >mnt/file; cat mnt/file", "whole")
		v.Unmount()
	}
}

func TestPowerCuts(t *testing.T) {
	t.Parallel()
	disk, rng := rig.NewDisk(t, 2048), rig.Random(t)
	v := rig.NewIn(t, disk.Path)
	v.Mount()
	cut := func() {
		disk.CutPower()
		v.Kill()
	}
	reboot := func() {
		disk.Reboot()
		v.Check() // committed metadata names only durable chunks
		v.Mount()
	}
	for round := range 9 {
		record := rig.Noise(uint64(round), 300_000)
		crashInMidBackup(v, rng, round, func() {
			file := open(t, v.Path("journal"), os.O_WRONLY|os.O_CREATE)
			writeAt(t, file, record, int64(round*len(record)))
			must(t, file.Sync())
			cut()
			_ = file.Close() // its daemon is gone
		})
		reboot()
		if journal, err := os.ReadFile(v.Path("journal")); err != nil || !bytes.HasSuffix(journal, record) {
			t.Fatalf("round %d: a synced write was lost: %v", round, err)
		}
		expectNoFalseWitness(v)
	}

	for name, acknowledge := range map[string]func(){
		"sync":   func() { v.Run("sync mnt") },
		"umount": v.Unmount,
		// Nobody asked, but a commit comes within seconds.
		"time": func() { time.Sleep(6 * time.Second) },
	} {
		v.Run("head -c 5M /dev/urandom >src/" + name + "; rsync -aHAX --delete src/ mnt/copy/")
		acknowledge()
		cut()
		reboot()
		v.Same("src", "mnt/copy")
	}

	v.Run("head -c 99999 /dev/urandom >data; dd if=data of=mnt/dsync oflag=dsync bs=40000 status=none")
	cut()
	reboot()
	v.Run("cmp data mnt/dsync")
}

// The test of the test: without a sync, a cut must really lose something.
func TestAPowerCutDropsUnsyncedWrites(t *testing.T) {
	disk := rig.NewDisk(t, 64)
	path := filepath.Join(disk.Path, "file")
	rig.Write(t, path, []byte("unsynced"))
	disk.CutPower()
	disk.Reboot()
	if data, _ := os.ReadFile(path); len(data) > 0 {
		t.Errorf("%q outlived the cut", data)
	}
}
