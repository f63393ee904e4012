package integration

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"

	"cdmifs/integration/rig"
)

// side is one of the two trees that get the same operations.
type side struct {
	root  string
	files [4]*os.File // stay open across operations, also once deleted
}

func (s *side) closeFiles() {
	for i, file := range s.files {
		_ = file.Close() // it may be nil
		s.files[i] = nil
	}
}

// step is one operation with its random arguments.
type step struct {
	*side
	rng *rand.Rand
}

func (s step) path() string {
	path := s.root
	for range 1 + s.rng.IntN(2)*s.rng.IntN(3) {
		path = filepath.Join(path, []string{"a", "b", "c", "d", "\xff\n"}[s.rng.IntN(5)])
	}
	return path
}

func (s step) extent() int64 {
	return s.rng.Int64N([]int64{100, 9000, 200 << 10, 3 << 20}[s.rng.IntN(4)])
}
func (s step) file() *os.File { return s.files[s.rng.IntN(len(s.files))] }
func (s step) fd() int        { return int(s.file().Fd()) }
func (s step) attr() string   { return fmt.Sprint("user.", s.rng.IntN(3)) }

func (s step) data() []byte {
	data := rig.Noise(s.rng.Uint64N(20), int(s.extent()))
	if s.rng.IntN(5) == 0 {
		clear(data[len(data)/3:])
	}
	return data
}

func only(err error) (string, error) { return "", err }

var operations = []struct {
	name   string
	weight int
	run    func(step) (string, error)
}{
	{"open", 8, func(s step) (_ string, err error) {
		flags := []int{os.O_CREATE, os.O_CREATE, os.O_CREATE | os.O_EXCL, os.O_TRUNC, 0}[s.rng.IntN(5)]
		file, err := os.OpenFile(s.path(), flags|os.O_RDWR|unix.O_NOFOLLOW, 0o644)
		if slot := &s.files[s.rng.IntN(len(s.files))]; err == nil {
			_ = (*slot).Close() // it may be nil
			*slot = file
		}
		return "", err
	}},
	{"write", 12, func(s step) (string, error) {
		n, err := unix.Pwrite(s.fd(), s.data(), s.extent())
		return fmt.Sprint(n), err
	}},
	{"append", 3, func(s step) (string, error) {
		n, err := unix.Pwritev2(s.fd(), [][]byte{s.data()}, 0, unix.RWF_APPEND)
		return fmt.Sprint(n), err
	}},
	{"read", 8, func(s step) (string, error) {
		buf := make([]byte, s.extent())
		n, err := unix.Pread(s.fd(), buf, s.extent())
		return fmt.Sprintf("%d %x", n, sha256.Sum256(buf)), err
	}},
	{"mmap", 3, func(s step) (string, error) {
		var stat unix.Stat_t
		fd := s.fd()
		if err := unix.Fstat(fd, &stat); err != nil {
			return "", err
		}
		mapped, err := unix.Mmap(fd, 0, int(stat.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		if err != nil {
			return "", err
		}
		copy(mapped[s.rng.IntN(len(mapped)):], s.data())
		sum := sha256.Sum256(mapped)
		return fmt.Sprintf("%x", sum), unix.Munmap(mapped)
	}},
	{"truncate", 3, func(s step) (string, error) { return only(unix.Ftruncate(s.fd(), s.extent())) }},
	{"fallocate", 3, func(s step) (string, error) {
		mode := []uint32{0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_KEEP_SIZE | unix.FALLOC_FL_PUNCH_HOLE}[s.rng.IntN(3)]
		return only(unix.Fallocate(s.fd(), mode, s.extent(), s.extent()))
	}},
	{"copy", 4, func(s step) (string, error) {
		from, to := s.extent(), s.extent()
		n, err := unix.CopyFileRange(s.fd(), &from, s.fd(), &to, int(s.extent()), 0)
		return fmt.Sprint(n), err
	}},
	{"fsync", 1, func(s step) (string, error) { return only(unix.Fsync(s.fd())) }},
	{"chmod", 1, func(s step) (string, error) { return only(unix.Fchmod(s.fd(), 0o600|s.rng.Uint32N(0o10000))) }},
	{"mkdir", 5, func(s step) (string, error) { return only(unix.Mkdir(s.path(), 0o700|s.rng.Uint32N(0o100))) }},
	{"rmdir", 2, func(s step) (string, error) { return only(unix.Rmdir(s.path())) }},
	{"unlink", 5, func(s step) (string, error) { return only(unix.Unlink(s.path())) }},
	{"link", 3, func(s step) (string, error) { return only(unix.Link(s.path(), s.path())) }},
	{"symlink", 1, func(s step) (string, error) { return only(unix.Symlink(fmt.Sprint("none", s.extent()), s.path())) }},
	{"rename", 8, func(s step) (string, error) {
		flags := []uint{0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}[s.rng.IntN(4)]
		return only(unix.Renameat2(unix.AT_FDCWD, s.path(), unix.AT_FDCWD, s.path(), flags))
	}},
	{"setxattr", 3, func(s step) (string, error) {
		return only(unix.Lsetxattr(s.path(), s.attr(), rig.Noise(s.rng.Uint64(), s.rng.IntN(200)), s.rng.IntN(3)))
	}},
	{"removexattr", 1, func(s step) (string, error) { return only(unix.Lremovexattr(s.path(), s.attr())) }},
	{"stat", 4, func(s step) (string, error) { return describe(s.path(), false) }},
}

// describe returns all about a file that two filesystems must agree on.
func describe(path string, withContent bool) (string, error) {
	var stat unix.Stat_t
	if err := unix.Lstat(path, &stat); err != nil {
		return "", err
	}
	if stat.Mode&unix.S_IFMT == unix.S_IFDIR {
		stat.Size = 0
	}
	target, _ := os.Readlink(path) // of a symlink
	text := fmt.Sprintf("mode %o links %d size %d %s", stat.Mode, stat.Nlink, stat.Size, target)
	names, err := xattr.LList(path)
	for _, name := range slices.Sorted(slices.Values(names)) {
		if value, getErr := xattr.LGet(path, name); strings.HasPrefix(name, "user.") {
			text, err = fmt.Sprintf("%s %s=%x", text, name, value), errors.Join(err, getErr)
		}
	}
	if withContent && stat.Mode&unix.S_IFMT == unix.S_IFREG {
		data, readErr := os.ReadFile(path)
		text, err = fmt.Sprintf("%s %x", text, sha256.Sum256(data)), errors.Join(err, readErr)
	}
	return text, err
}

func (s *side) describeAll(t *testing.T) (lines []string) {
	must(t, filepath.WalkDir(s.root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		text, err := describe(path, true)
		lines = append(lines, fmt.Sprintf("%q %v %s", path[len(s.root):], entry.Type(), text))
		return err
	}))
	for _, file := range s.files {
		if file != nil {
			sum := sha256.New()
			_, err := io.Copy(sum, io.NewSectionReader(file, 0, 1<<40))
			must(t, err)
			lines = append(lines, fmt.Sprintf("open file %x", sum.Sum(nil)))
		}
	}
	return lines
}

func TestRandomOperationsMatchAnOrdinaryDirectory(t *testing.T) {
	t.Parallel()
	matchOrdinaryDirectory(rig.Mounted(t), 6000, `rm -r "$STORE/meta"; cdmifs recover "$STORE"`)
}

// matchOrdinaryDirectory takes a script that loses the metadata and recovers it.
func matchOrdinaryDirectory(v *rig.Volume, steps int, recovery string) {
	t, rng := v.T, rig.Random(v.T)
	v.Run("mkdir plain mnt/tree")
	ours, plain := &side{root: v.Path("tree")}, &side{root: filepath.Join(v.Dir, "plain")}
	defer ours.closeFiles()
	defer plain.closeFiles()
	compare := func(when string) {
		if got, want := ours.describeAll(t), plain.describeAll(t); !slices.Equal(got, want) {
			t.Fatalf("%s the mount holds\n%s\nand the directory\n%s", when, strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
	}
	var deck []int
	for i, op := range operations {
		deck = append(deck, slices.Repeat([]int{i}, op.weight)...)
	}
	succeeded, snapshots := map[string]bool{}, map[string][]string{}
	compareSnapshots := func() {
		v.Expect("ls mnt/tree/cdmi_snapshots | xargs", strings.Join(slices.Sorted(maps.Keys(snapshots)), " "))
		for name, want := range snapshots {
			if got := (&side{root: v.Path("tree/cdmi_snapshots/" + name)}).describeAll(t); !slices.Equal(got, want) {
				t.Fatalf("snapshot %s holds\n%s\nand the directory held\n%s", name, strings.Join(got, "\n"), strings.Join(want, "\n"))
			}
		}
	}
	for i := range steps {
		op, seed := operations[deck[rng.IntN(len(deck))]], rng.Uint64()
		got, gotErr := op.run(step{ours, rand.New(rand.NewPCG(seed, 0))})
		want, wantErr := op.run(step{plain, rand.New(rand.NewPCG(seed, 0))})
		var gotErrno, wantErrno unix.Errno
		if errors.As(gotErr, &gotErrno) != errors.As(wantErr, &wantErrno) || gotErrno != wantErrno || got != want {
			t.Fatalf("step %d, %s: the mount gave %q, %v; the directory %q, %v", i, op.name, got, gotErr, want, wantErr)
		}
		succeeded[op.name] = succeeded[op.name] || gotErr == nil
		switch i % 600 {
		case 50, 60, 200, 400, 599:
			for _, file := range ours.files {
				_ = file.Sync() // hands over mapped pages; it may be nil
			}
			name := fmt.Sprintf("%04d", i)
			must(t, os.Mkdir(v.Path("tree/cdmi_snapshots/"+name), 0o777))
			snapshots[name] = (&side{root: plain.root}).describeAll(t)
		}
		switch i % 600 {
		case 300:
			compareSnapshots()
			v.Run("cdmifs snapshot prune mnt/tree --keep-last 2; cdmifs gc mnt")
			for _, name := range slices.Sorted(maps.Keys(snapshots))[:len(snapshots)-2] {
				delete(snapshots, name)
			}
			compare("after a collection")
		case 599:
			ours.closeFiles()
			plain.closeFiles()
			v.Unmount()
			if i%1800 == 1799 {
				v.Run(recovery)
			}
			v.Mount()
			compare("after a remount")
			compareSnapshots()
		}
	}
	for _, op := range operations {
		if !succeeded[op.name] {
			t.Errorf("%s never succeeded", op.name)
		}
	}
}
