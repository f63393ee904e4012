package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// system is a way to keep backups, as scripts that run beside store/ and mnt/.
// $SRC is what is backed up, and $NAME its name in a filesystem.
type system struct {
	name, init, mount, unmount string
	// backup and view are for those that cannot be written through their mount.
	backup, view string
}

const awaitMount = " >/dev/null 2>&1 & for i in $(seq 600); do mountpoint -q mnt && exit; sleep .05; done; false"

var (
	cdmifs    = system{name: "cdmifs", mount: `"$CDMIFS" mount store mnt`, unmount: `"$CDMIFS" umount mnt`}
	plain     = system{name: "plain", init: "rmdir mnt; ln -s store mnt", unmount: "sync -f store"}
	gocryptfs = system{
		name: "gocryptfs", init: "gocryptfs -q -init -scryptn 10 -extpass 'echo bench' store",
		mount: "gocryptfs -q -nosyslog -extpass 'echo bench' store mnt", unmount: "fusermount3 -u mnt; sync -f store",
	}
	restic = system{
		name: "restic", init: "restic -q init", backup: `restic -q backup "$SRC"`,
		mount: "restic -q mount mnt" + awaitMount, unmount: "fusermount3 -u mnt; sleep .5", view: `"mnt/snapshots/latest$SRC"`,
	}
	borg = system{
		name: "borg", init: "borg init -e none store", backup: `borg create -C zstd,3 "store::$(date +%s%N)" "$SRC"`,
		mount: `borg mount "store::$(borg list --short --last 1 store)" mnt`, unmount: "borg umount mnt; sleep .5", view: `"mnt$SRC"`,
	}
)

// site is one system with a store of its own.
type site struct {
	*bench
	system
	dir string
	// pid is that of the cdmifs daemon, and peak the most anonymous memory that any has had.
	pid  int
	peak float64
}

// at runs use on a new, empty store.
func (b *bench) at(sys system, use func(*site)) {
	s := &site{bench: b, system: sys, dir: must(os.MkdirTemp(b.work, sys.name))}
	defer s.sh(`! mountpoint -q mnt || fusermount3 -uz mnt; rm -rf --one-file-system "$PWD"; sync`)
	s.sh("mkdir store mnt; " + sys.init)
	use(s)
}

func (b *bench) shell(dir string, env []string, script string) string {
	// A file, not a pipe, which a daemon would hold open.
	said := must(os.CreateTemp(b.work, "said"))
	defer closeFile(said)
	defer func() { check(os.Remove(said.Name())) }()
	cmd := exec.Command("bash", "-euo", "pipefail", "-c", script)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = dir, append(os.Environ(), env...), said, said
	err := cmd.Run()
	output := bytes.TrimSpace(must(os.ReadFile(said.Name())))
	if err != nil {
		check(fmt.Errorf("%s: %w: %.1000s", script, err, output))
	}
	return string(output)
}

func (s *site) sh(script string, env ...string) string {
	return s.shell(s.dir, append(env, "CDMIFS="+s.binary, "DATA="+s.data, "BORG_BASE_DIR="+s.dir, "RESTIC_CACHE_DIR="+s.dir+"/cache",
		"RESTIC_REPOSITORY=store", "RESTIC_PASSWORD=bench", "BORG_UNKNOWN_UNENCRYPTED_REPO_ACCESS_IS_OK=yes"), script)
}

func (s *site) path(name string) string { return filepath.Join(s.dir, "mnt", name) }

func timed(work func()) (seconds float64) {
	began := time.Now()
	work()
	return time.Since(began).Seconds()
}

func (s *site) timed(script string, env ...string) float64 {
	return timed(func() { s.sh(script, env...) })
}

// mounted runs work on a fresh mount, and returns the time until all that it wrote is durable.
func (s *site) mounted(work func()) (seconds float64) {
	check(s.ctx.Err())
	s.sh(s.mount)
	if s.name == cdmifs.name {
		defer s.watchMemory()()
	}
	return timed(func() {
		work()
		s.sh(s.unmount)
	})
}

func (s *site) watchMemory() (stop func()) {
	var status struct{ PID int }
	check(json.Unmarshal([]byte(s.sh(`"$CDMIFS" status --json mnt`)), &status))
	s.pid = status.PID
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			s.peak = max(s.peak, s.daemonFigure("status", "RssAnon:")/1024)
			select {
			case <-stopping:
				return
			case <-time.After(50 * time.Millisecond):
			}
		}
	}()
	return func() {
		close(stopping)
		<-stopped
	}
}

// daemonFigure returns the number after a label in a file under /proc, or zero once the daemon has gone.
func (s *site) daemonFigure(file, label string) (figure float64) {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", s.pid, file))
	if _, rest, found := strings.Cut(string(text), label); found {
		figure, _ = strconv.ParseFloat(strings.Fields(rest)[0], 64)
	}
	return figure
}

// storedMiB leaves out the reserve, a fixed cost that holds no data.
func (s *site) storedMiB() float64 {
	return must(strconv.ParseFloat(s.sh("du -sk --exclude=reserve store | cut -f1"), 64)) / 1024
}
