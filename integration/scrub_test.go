package integration

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"cdmifs/integration/rig"
)

// rot flips a byte in the stored copy of data, which does not compress.
func rot(v *rig.Volume, data []byte) {
	v.Run("sync mnt")
	for _, pack := range packsOf(v) {
		stored, err := os.ReadFile(pack)
		if at := bytes.Index(stored, data[len(data)/2:][:32]); err == nil && at >= 0 {
			file := open(v.T, pack, os.O_WRONLY)
			writeAt(v.T, file, []byte{^stored[at]}, int64(at))
			must(v.T, file.Close())
			return
		}
	}
	v.T.Fatal("no pack holds the data")
}

func TestAScrubNamesEveryPathAndABackupHeals(t *testing.T) {
	v, data := backedUp(t), rig.Noise(77, 2<<20)
	rig.Write(t, v.Dir+"/src/d1/victim", data)
	v.Run(`rsync -aHAX src/ mnt/host/; mkdir $S/a $S/b mnt/cdmi_snapshots/c; ln mnt/host/d1/victim mnt/link; cdmifs scrub mnt; cmp src/d1/victim mnt/link; queue $J/results`)
	rot(v.Volume, data) // under every cache
	named := func(path string) string {
		return v.Run(`{ ! cdmifs scrub ` + path + `; } | grep ^/ | cut -d: -f1 | xargs`)
	}
	if v.Run("cdmifs scrub mnt/host/d2"); !v.Status().Healthy {
		t.Error("a scrub of another directory read the damage")
	}
	inHost := "/host/d1/victim /host/cdmi_snapshots/a/d1/victim /host/cdmi_snapshots/b/d1/victim"
	for path, want := range map[string]string{
		"mnt/link": "/host/d1/victim", "mnt/host": inHost, "mnt": inHost + " /link /cdmi_snapshots/c/host/d1/victim",
		"$S": "/host/cdmi_snapshots/a/d1/victim /host/cdmi_snapshots/b/d1/victim", "$S/a": "/host/cdmi_snapshots/a/d1/victim",
	} {
		if got := named(path); got != want {
			t.Errorf("a scrub of %s names %s, want %s", path, got, want)
		}
	}
	v.Expect("run job "+spec("scrub", `["/"]`, intoResults)+"; echo; grep -c Damaged $J/results", "Error: 1 of 1 targets failed\n5")
	if v.Remount(); v.Status().Healthy {
		t.Error("the status has forgotten the damage")
	}
	v.Run("rsync -aHAX --ignore-times --whole-file src/ mnt/host/; cdmifs scrub mnt; cmp src/d1/victim mnt/link; cmp src/d1/victim $S/a/d1/victim")
	if status := v.Status(); !status.Healthy {
		t.Errorf("after the healing: %q", status.Problems)
	}
}

func TestAScrubKeepsItsRateAndPauses(t *testing.T) {
	v := backedUp(t)
	for name, target := range map[string]string{"all": `["/"]`, "part": `["/host"]`} {
		v.Run("start " + name + " " + spec("scrub", target, `"cdmi_job_action_params":{"rate":"64K"}`) + "; sleep .3; put cdmi_job_state Pause $J/" + name)
		v.await(name, "cdmi_job_status", "Idle")
	}
	v.Remount()
	v.Run("put cdmi_job_state Start $J/all; put cdmi_job_state Start $J/part; sleep .3")
	v.Expect("get cdmi_job_status $J/all; get cdmi_job_status $J/part", "ProcessingProcessing") // they have megabytes to read
	v.Refuse("cdmifs scrub --rate fast mnt", 2, "no rate")
}

func TestRecompressShrinksColdPacksOnce(t *testing.T) {
	v := mountedJobs(t)
	v.Run(`cp -r "$(go env GOROOT)/src/go" src; head -c 1M /dev/urandom >src/noise; cp -a src mnt/tree; mkdir mnt/cdmi_snapshots/a; queue $J/results`)
	before := v.Status().StoredBytes
	for i, params := range []string{"{}", `{"older_than":"0"}`, `{"older_than":"0"}`} {
		v.Expect("run job"+strings.Repeat("i", i)+" "+spec("recompress", `["/"]`, intoResults, `"cdmi_job_action_params":`+params), "Complete")
	}
	v.Expect(`grep -o '"rewritten_packs":"[0-9]' $J/results | cut -d'"' -f4 | tr 2-9 1 | xargs`, "0 1 0")
	if after := v.Status().StoredBytes; after > before-(before-1<<20)/25 {
		t.Errorf("%d bytes became %d", before, after)
	}
	v.Remount()
	v.Same("src", "mnt/cdmi_snapshots/a/tree")
}
