package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"

	"cdmifs/integration/rig"
)

func TestNamesAreBytes(t *testing.T) {
	v := rig.Mounted(t)
	names := []string{"\xff\xfe", "a\nb", " ", "A", "a", "e\u0301", "\u00e9", "...", ".go-fuse-epoll-hack", strings.Repeat("n", 255)}
	for _, name := range names {
		rig.Write(t, v.Path(name), []byte(name))
	}
	expectErr(t, "a longer name", os.Mkdir(v.Path(strings.Repeat("n", 256)), 0o755), unix.ENAMETOOLONG)
	target := strings.Repeat("\xfe", 4095)
	must(t, os.Symlink(target, v.Path("link")))
	v.Remount()
	for _, name := range names {
		expectContent(t, v.Path(name), []byte(name))
	}
	if got, err := os.Readlink(v.Path("link")); got != target {
		t.Errorf("the longest target came back with %d bytes, %v", len(got), err)
	}
}

func TestHardLinksPast65535(t *testing.T) {
	v := rig.Mounted(t)
	rig.Write(t, v.Path("file"), []byte("data"))
	for i := range 66_000 {
		must(t, os.Link(v.Path("file"), v.Path(fmt.Sprint(i))))
	}
	v.Run("rm mnt/file")
	v.Remount()
	v.Expect("stat -c %h mnt/65999; cat mnt/0", "66000\ndata")
}

func TestSpecialFiles(t *testing.T) {
	rig.NeedRoot(t)
	v := rig.Mounted(t, "-o", "dev")
	v.Run("cd mnt; mknod null c 1 3; mknod big b 4095 1048575; mkfifo fifo; touch old")
	must(t, unix.Mknod(v.Path("socket"), unix.S_IFSOCK|0o644, 0))
	must(t, unix.Renameat2(unix.AT_FDCWD, v.Path("old"), unix.AT_FDCWD, v.Path("new"), unix.RENAME_WHITEOUT))
	v.Expect("cd mnt; echo gone >null; echo through >fifo & cat null fifo", "through")
	v.Remount()
	v.Expect("cd mnt; stat -c '%n %F %t:%T' big fifo null old socket",
		"big block special file fff:fffff\nfifo fifo 0:0\nnull character special file 1:3\nold character special file 0:0\nsocket socket 0:0")
	v.Refuse("cat mnt/null", 1, "Permission denied")
}

func TestAListingStaysRightWhileItChanges(t *testing.T) {
	v := rig.Mounted(t)
	const count = 3000
	for i := range count {
		rig.Write(t, v.Path(fmt.Sprint("keep", i)), nil)
		rig.Write(t, v.Path(fmt.Sprint("drop", i)), nil)
	}
	dir, seen := open(t, v.Mnt, os.O_RDONLY), map[string]int{}
	for i := 0; ; i++ {
		names, err := dir.Readdirnames(2)
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		for _, name := range names {
			seen[name]++
		}
		if i < count {
			must(t, os.Remove(v.Path(fmt.Sprint("drop", i*7%count))))
			rig.Write(t, v.Path(fmt.Sprint("added", i)), nil)
		}
		if i%500 == 0 {
			must(t, dir.Sync())
		}
	}
	for i := range count {
		if name := fmt.Sprint("keep", i); seen[name] != 1 || seen[fmt.Sprint("drop", i)] > 1 {
			t.Fatalf("%s was listed %d times, or its neighbour twice", name, seen[name])
		}
	}
	v.Expect("find mnt -mindepth 1 -delete; ls -A mnt", "")
}

func TestXattrs(t *testing.T) {
	rig.NeedRoot(t)
	v := rig.Mounted(t, "-o", "allow_other")
	path, values := v.Path("file"), map[string][]byte{
		"user.big": rig.Noise(1, 64<<10), "user.empty": {}, "trusted.x": {0}, "security.x": []byte("label"),
		"user." + strings.Repeat("\xff", 250): {1},
	}
	rig.Write(t, path, nil)
	for name, value := range values {
		must(t, xattr.Set(path, name, value))
	}
	expectErr(t, "a larger value", xattr.Set(path, "user.big", make([]byte, 64<<10+1)), unix.E2BIG)
	v.Remount("-o", "allow_other")
	for name, want := range values {
		if got, err := xattr.Get(path, name); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%q has %d bytes, %v", name, len(got), err)
		}
	}
	_, err := unix.Getxattr(path, "user.big", make([]byte, 10))
	expectErr(t, "a short buffer", err, unix.ERANGE)
	v.Expect("getfattr -m - mnt/file | grep -ac '^[ust]'", "5")
	v.As(1001).Expect("getfattr -m - mnt/file | grep -ac '^[ust]'", "4")
}
