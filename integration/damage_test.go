package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"cdmifs/integration/rig"
)

func packsOf(v *rig.Volume) []string {
	packs, err := filepath.Glob(filepath.Join(v.Store, "packs", "*", "*"))
	must(v.T, err)
	return packs
}

// namedByCheck returns the paths that a failing check reports.
func namedByCheck(v *rig.Volume, flags string) (paths []string) {
	var report struct{ Problems []struct{ Path string } }
	out, _, status := v.Try(`cdmifs check --json "$STORE" ` + flags)
	if must(v.T, json.Unmarshal([]byte(out), &report)); status != 1 {
		v.T.Errorf("the check of a damaged volume exits with %d", status)
	}
	for _, problem := range report.Problems {
		paths = append(paths, problem.Path)
	}
	return slices.Sorted(slices.Values(paths))
}

func TestDamageHitsOnlyItsFiles(t *testing.T) {
	const size = 100_000
	for name, c := range map[string]struct {
		damage func(pack string) error
		hit    []string
	}{
		"flipped byte": {func(pack string) error {
			data, err := os.ReadFile(pack)
			must(t, err)
			data[size*9/2] ^= 1
			return os.WriteFile(pack, data, 0o600)
		}, []string{"/1/4", "/twin"}},
		"truncated pack": {func(pack string) error { return os.Truncate(pack, size*9/2) }, []string{"/1/4", "/1/5", "/twin"}},
		"missing pack":   {os.Remove, []string{"/1/0", "/1/1", "/1/2", "/1/3", "/1/4", "/1/5", "/twin"}},
	} {
		t.Run(name, func(t *testing.T) {
			v, content := rig.New(t), map[string][]byte{"/twin": rig.Noise(14, size)}
			var victim string
			for session := range 3 { // each has a pack of its own
				before := packsOf(v)
				v.Mount()
				for i := range 6 {
					path := fmt.Sprintf("/%d/%d", session, i)
					content[path] = rig.Noise(uint64(session*10+i), size)
					rig.Write(t, v.Path(path), content[path])
					v.Run("sync mnt")
				}
				if session == 1 {
					rig.Write(t, v.Path("twin"), content["/twin"])
					victim = slices.DeleteFunc(packsOf(v), func(p string) bool { return slices.Contains(before, p) })[0]
				}
				v.Unmount()
			}
			must(t, c.damage(victim))

			v.Mount()
			for path, want := range content {
				if !slices.Contains(c.hit, path) {
					expectContent(t, v.Path(path), want)
					continue
				}
				_, err := os.ReadFile(v.Path(path))
				expectErr(t, "reading "+path, err, unix.EIO)
			}
			if status := v.Status(); status.Healthy || status.DamagedChunks == 0 {
				t.Errorf("the status hides the damage: %+v", status)
			}
			v.Unmount()
			if named := namedByCheck(v, "--read-data"); !slices.Equal(named, c.hit) {
				t.Errorf("the check names %q, want %q", named, c.hit)
			}

			v.Mount()
			for i, path := range c.hit[:len(c.hit)-1] {
				rig.Write(t, v.Path(fmt.Sprint("healer", i)), content[path])
			}
			v.Remount()
			for path, want := range content {
				expectContent(t, v.Path(path), want)
			}
		})
	}
}

func TestCheckKeepsNamesFromTheTerminal(t *testing.T) {
	v := rig.Mounted(t)
	v.Damaged = true
	rig.Write(t, v.Path("a\x1b[2J\n\xff"), []byte("data"))
	v.Unmount()
	must(t, os.Remove(packsOf(v)[0]))
	v.Expect(`{ cdmifs check "$STORE" || true; } | head -1 | cut -d: -f1`, `/a\x1b[2J\n\xff`)
	v.Expect(`{ cdmifs check --json "$STORE" || true; } | grep base64 | cut -d'"' -f4 | base64 -d`, "/a\x1b[2J\n\xff")
}

func TestNothingIsDeduplicatedAgainstAnUnreadableFrame(t *testing.T) {
	v := rig.Mounted(t)
	v.Run("mkdir src; for i in 1 2 3 4 5 6; do seq $i 3000 >src/$i; done; rsync -a src/ mnt/monday")
	v.Unmount()
	pack := open(t, packsOf(v)[0], os.O_RDWR)
	writeAt(t, pack, make([]byte, 512), 32) // the frame's header and table
	v.Mount()
	v.Refuse("cat mnt/monday/1", 1, "Input/output error")
	v.Remount()
	v.Run("rsync -a src/ mnt/tuesday")
	v.Remount()
	v.Same("src", "mnt/tuesday")
	v.Same("src", "mnt/monday")
}
