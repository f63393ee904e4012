package integration

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"cdmifs/integration/rig"
)

func TestAnOutsidersChangeClearsSetgid(t *testing.T) {
	rig.NeedRoot(t)
	v := rig.Mounted(t, "-o", "allow_other")
	v.Run("echo source >mnt/source")
	for _, change := range []string{
		"echo x >>$f", "echo x | dd of=$f oflag=direct conv=notrunc status=none", "truncate -s 1 $f", ": >$f",
		"fallocate -l 9000 $f", "fallocate -p -l 4096 $f", "fallocate -z -l 4096 $f", "cat mnt/source 1<>$f",
	} {
		for _, try := range []struct {
			who        string
			shell      rig.Shell
			mode, want string
		}{
			{"outsider", v.As(bob), "2666", "666"},
			{"owner-outside", v.As(alice), "2666", "666"},
			{"member", v.As(bob, team), "6666", "2666"},
			{"member", v.As(bob, team), "2676", "676"},
			{"root", v.Shell, "6676", "6676"},
		} {
			file := "f=mnt/" + try.who + "; "
			v.Run(file + "echo data >$f; chown 1001:2000 $f; chmod " + try.mode + " $f")
			try.shell.Expect(file+change+"; stat -c %a $f", try.want)
		}
	}
	v.Run("chown 1001:2000 mnt/root; chmod 6666 mnt/root")
	v.Expect("setpriv --bounding-set -fsetid --inh-caps -fsetid fallocate -l 20000 mnt/root; stat -c %a mnt/root", "666")
	const reset = "chown 1001:2000 mnt/source; chmod 2666 mnt/source"
	const chgrp = "chgrp 1001 mnt/source; stat -c %a mnt/source"
	v.Expect(reset+"; "+chgrp+"; "+reset, "2666")
	v.As(alice, team).Expect(chgrp, "2666")
	v.Run(reset)
	v.As(alice).Expect(chgrp, "666")
}

func TestAnOutsidersPutClearsSetgid(t *testing.T) {
	rig.NeedRoot(t)
	s := rig.Served(t)
	for want, user := range map[string]rig.Client{
		"666":  s.AddUser("outsider", alice),
		"2666": s.AddUser("member", bob, "--groups 2000"),
	} {
		s.Run("echo data >mnt/file; chgrp 2000 mnt/file; chmod 2666 mnt/file")
		user.Want(http.StatusNoContent, "PUT /file", "other data")
		s.Expect("stat -c %a mnt/file", want)
	}
}

func TestStrictatimeSeesEveryRead(t *testing.T) {
	v := rig.Mounted(t, "-o", "strictatime")
	v.Run("cd mnt; echo data | tee file >copied; ln -s file link; mkdir dir; cp /bin/true program; ./program")
	file := open(t, v.Path("file"), os.O_RDONLY)
	reads := map[string]func(){
		"file":    func() { v.Run("cat mnt/file") },
		"copied":  func() { v.Run("cp mnt/copied mnt/copy") },
		"link":    func() { v.Run("readlink mnt/link") },
		"dir":     func() { v.Run("ls mnt/dir") },
		"program": func() { v.Run("mnt/program") },
	}
	if mapsUncachedFiles(t) {
		reads["./file"] = func() {
			_, err := file.ReadAt(make([]byte, 1), 0)
			must(t, err)
		}
	}
	for name, read := range reads {
		for range 2 {
			before := time.Now()
			read()
			var stat unix.Stat_t
			must(t, unix.Lstat(v.Path(name), &stat))
			if time.Unix(stat.Atim.Unix()).Before(before) {
				t.Errorf("a read of %s left its access time", name)
			}
		}
	}
}

func TestRelatimeSeesTheFirstReadAfterAChange(t *testing.T) {
	v := rig.Mounted(t)
	const atime = "stat -c %x mnt/file"
	old := v.Run("echo data >mnt/file; cat mnt/file >/dev/null; touch -a -d 2001-01-01 mnt/file; " + atime)
	v.Expect("dd if=mnt/file iflag=noatime of=/dev/null status=none; "+atime, old)
	first := v.Run("cat mnt/file >/dev/null; " + atime)
	if first == old {
		t.Error("a read from the kernel's cache left an access time that was due")
	}
	v.Expect("cat mnt/file >/dev/null; "+atime, first)
}

// mapsUncachedFiles reports whether the kernel is 6.6 or later. On an older one only each open's first read counts.
func mapsUncachedFiles(t *testing.T) bool {
	var system unix.Utsname
	must(t, unix.Uname(&system))
	var major, minor int
	_, err := fmt.Sscanf(unix.ByteSliceToString(system.Release[:]), "%d.%d", &major, &minor)
	must(t, err)
	return major > 6 || (major == 6 && minor >= 6)
}

// listedInodes returns the inode numbers in a short listing, those of the dots too.
func listedInodes(t *testing.T, dir string) map[string]uint64 {
	t.Helper()
	file := open(t, dir, os.O_RDONLY)
	records := make([]byte, 64<<10)
	n, err := unix.Getdents(int(file.Fd()), records)
	must(t, errors.Join(err, file.Close()))
	inodes := map[string]uint64{}
	const lengthAt, nameAt = 16, 19
	for records = records[:n]; len(records) > 0; records = records[binary.NativeEndian.Uint16(records[lengthAt:]):] {
		inodes[unix.ByteSliceToString(records[nameAt:])] = binary.NativeEndian.Uint64(records)
	}
	return inodes
}

func TestInodeNumbersDifferIn32Bits(t *testing.T) {
	v := rig.Mounted(t)
	v.Run("cd mnt; mkdir dir; touch {1..40} dir/file; ln dir/file dir/file.twin; mkdir cdmi_snapshots/{1..9}")
	named := map[uint32]string{}
	visit := func(path string, entry fs.DirEntry, err error) error {
		var stat unix.Stat_t
		must(t, errors.Join(err, unix.Lstat(path, &stat)))
		first, isTwin := strings.CutSuffix(path, ".twin")
		if other, taken := named[uint32(stat.Ino)]; taken != isTwin || (taken && other != first) {
			t.Errorf("%s has the inode number %#x, which it shares with %q", path, stat.Ino, other)
		}
		named[uint32(stat.Ino)] = path
		if !entry.IsDir() {
			return nil
		}
		for name, listed := range listedInodes(t, path) {
			must(t, unix.Lstat(path+"/"+name, &stat))
			if stat.Ino != listed && (path != v.Mnt || name != "..") {
				t.Errorf("%s/%s is listed as %#x, but stat says %#x", path, name, listed, stat.Ino)
			}
		}
		return nil
	}
	must(t, filepath.WalkDir(v.Mnt, visit))
	must(t, filepath.WalkDir(v.Path("cdmi_snapshots"), visit))
	if want := 10*43 + 1; len(named) != want {
		t.Errorf("there are %d numbers, want %d", len(named), want)
	}
}
