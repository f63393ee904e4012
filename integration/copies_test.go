//go:build scale

package integration

import (
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"cdmifs/integration/rig"
)

const (
	leftBehind = "used since by another copy"
	writeNew   = "head -c 5M /dev/urandom | tee want >mnt/new; sync mnt"
)

func TestScaleACopyOfAStoreIsLeftBehind(t *testing.T) {
	for name, end := range map[string]func(*rig.Volume){
		"unmount":  (*rig.Volume).Unmount,
		"snapshot": func(v *rig.Volume) { v.Run("mkdir mnt/cdmi_snapshots/s"); v.Kill() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := rig.NewServers(t)
			v := s.Host().Init(s.Packs)
			v.Run(`cp -a "$STORE" idle; cdmifs check idle`) // which takes nothing over
			v.Mount()
			v.Run(`cp -a "$STORE" live; ` + writeNew)
			end(v)
			v.Refuse("cdmifs gc idle", 1, leftBehind)
			v.Refuse("cdmifs mount live other", 1, leftBehind)
			v.Refuse("cdmifs recover live", 1, leftBehind)
			v.Mount()
			v.Run("cmp want mnt/new")
		})
	}
}

func TestScaleACopyOfTheDatabaseIsLeftBehind(t *testing.T) {
	t.Parallel()
	s := rig.NewServers(t)
	v, drill := s.Host().Init(s.Packs+s.Meta), s.Host()
	drill.Damaged = true
	address := strings.Fields(s.Meta)[1]
	name := address[strings.LastIndex(address, "/")+1:]
	v.Run("psql -q postgres -c 'CREATE DATABASE " + name + "b TEMPLATE " + name + "'")
	v.Mount()
	v.Run(writeNew)
	drill.Init(s.Packs+"--meta "+address+"b").Refuse(`cdmifs gc "$STORE"`, 1, leftBehind)
	v.Remount()
	v.Run("cmp want mnt/new")
}

func TestScaleCopiedPacksLeaveTheDatabaseAlone(t *testing.T) {
	t.Parallel()
	s := rig.NewServers(t)
	v := s.Host().Init(s.Meta)
	v.Mount()
	v.Run(writeNew + `; mkdir mnt/cdmi_snapshots/s offsite; cp -a "$STORE"/{volume.json,roots,packs} offsite; cp -a "$STORE" whole; echo later >mnt/later`)
	v.Unmount()
	v.Refuse("cdmifs gc whole", 1, leftBehind)
	defer v.Try("cdmifs umount other")
	v.Run("cdmifs recover offsite | grep 'no longer uses'; cdmifs mount offsite other; cmp want other/new; rm other/new; cdmifs umount other")
	v.Mount()
	v.Expect("cmp want mnt/new; cat mnt/later", "later")
}

func TestScaleARecoveryAndAWriterNeverBothWin(t *testing.T) {
	t.Parallel()
	s := rig.NewServers(t)
	old, drill := s.Host().Init(s.Packs+s.Meta), s.Host()
	old.Damaged = true
	old.Mount()
	old.Run(writeNew + "; mkdir mnt/cdmi_snapshots/one")
	drill.Init(s.Packs+s.Meta).Refuse(`cdmifs recover --force "$STORE"`, 1, "another host writes")
	drill.Run(`rm -r "$STORE"`)

	// The writer takes a snapshot while the recovery reads.
	reading, resumed := make(chan struct{}), make(chan struct{})
	var once sync.Once
	s.Bucket.Before.Store(new(func(r *http.Request) {
		if r.URL.Query().Get("prefix") == "volume/packs/" {
			once.Do(func() { close(reading) })
			<-resumed
		}
	}))
	var said strings.Builder
	recovery := drill.Command(`cdmifs recover "$STORE"` + s.Packs)
	recovery.Stderr = &said
	must(t, recovery.Start())
	<-reading
	old.Run("mkdir mnt/cdmi_snapshots/two")
	if close(resumed); recovery.Wait() == nil || !strings.Contains(said.String(), "in use meanwhile") {
		t.Errorf("the recovery says %s", &said)
	}
	old.Run("mkdir mnt/cdmi_snapshots/three")

	drill.Run(`cdmifs recover "$STORE"` + s.Packs)
	old.Refuse("cdmifs snapshot create mnt four", 1, leftBehind)
	old.Refuse("cdmifs umount mnt", 1, leftBehind)
	old.Kill()
	drill.Mount()
	drill.Expect("cdmifs gc mnt >/dev/null; ls mnt/cdmi_snapshots", "one\nthree\ntwo")
}

func TestScaleAStandbyOutlastsAnOutageAndOustsNobody(t *testing.T) {
	t.Parallel()
	s := rig.NewServers(t)
	first, second := s.Host().Init(s.Packs+s.Meta), s.Host().Init(s.Packs+s.Meta)
	first.Damaged = true
	first.Mount()
	second.Start("--standby", "--outage-timeout", "5s")
	first.Run("touch mnt/during; sleep 2; sync mnt")
	s.Database.Down.Store(true)
	first.Run("echo kept >mnt/during")
	time.Sleep(15 * time.Second) // longer than the lease
	first.Signal(unix.SIGSTOP)   // so that the standby is the first to come back
	s.Database.Down.Store(false)
	time.Sleep(4 * time.Second)
	first.Signal(unix.SIGCONT)
	first.Unmount()
	second.AwaitMount()
	second.Expect("cat mnt/during", "kept")
}
