package integration

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"

	"cdmifs/integration/rig"
)

func TestADirectoryMovedOutOfADeleteIsRescued(t *testing.T) {
	v := mountedJobs(t)
	v.largeTree("large", 7)
	v.Expect(`mkdir mnt/old; mv mnt/large mnt/old; mkdir mnt/old/keep; echo precious >mnt/old/keep/file
		start job `+spec("delete", `["/old/"]`)+`; mv mnt/old/keep mnt/saved; cdmifs job wait $J/job; ls mnt; cat mnt/saved/file`, "saved\nprecious")
}

func TestADeleteWhoseTargetWasMovedFails(t *testing.T) {
	v := mountedJobs(t)
	v.largeTree("old", 7)
	v.Run(`queue $J/todo; queue $J/results; echo /old/ >>$J/todo; start job ` + spec("delete", `"/cdmi_jobs/todo"`, intoResults) + `
		put cdmi_job_state Pause $J/job; mv mnt/old mnt/moved; put cdmi_job_state Start $J/job; cdmifs job wait --idle $J/job
		echo /moved/ >>$J/todo; until get cdmi_job_detailedStatus $J/job | grep -q 'now at'; do :; done; setfattr -x user.cdmi_job_state $J/job`)
	if got := v.results(); len(got) != 2 || !strings.Contains(got[0].Error, "moved") || got[1].Status != "Canceled" {
		t.Errorf("results: %+v", got)
	}
}

func TestCloneCopiesAFileThatIsSavedMeanwhile(t *testing.T) {
	v := mountedJobs(t)
	v.largeTree("large", 6)
	v.Expect(`mkdir mnt/src; mv mnt/large mnt/src; mkdir mnt/src/z; echo 1 >mnt/src/z/doc; echo 1 >mnt/src/listed
		start job `+spec("clone", `["/src/"]`, cloneTo("/copy"))+`; sed -i s/1/2/ mnt/src/z/doc mnt/src/listed
		cdmifs job wait $J/job; cat mnt/copy/z/doc mnt/copy/listed | wc -l`, "2")
}

func TestAReportNeverLeadsToAnotherName(t *testing.T) {
	v := mountedJobs(t)
	v.Expect(`echo precious >mnt/keep.wav; queue $J/todo; queue $J/results
		echo "{\"objectID\":\"$(get cdmi_objectID mnt/keep.wav)\",\"parentURI\":\"/\",\"objectName\":\"gone.mp3\"}" >>$J/todo
		start job `+spec("delete", `"/cdmi_jobs/todo"`, intoResults)+`; cdmifs job wait --idle $J/job; cat mnt/keep.wav; grep -c Error $J/results`, "precious\n1")
}

func TestAKilledWriterEnqueuesNoHalfLine(t *testing.T) {
	v := mountedJobs(t)
	v.Run(`queue $J/q; bash -c 'echo /whole; printf /half; kill -9 $$' >>$J/q || true; printf /last >>$J/q`)
	rig.Eventually(t, 10*time.Second, "the last line is in", func() bool { return strings.HasSuffix(v.Run("cat $J/q"), "/last") })
	v.Expect("cat $J/q", "/whole\n/last")
}

func TestAHugeFileHoldsUpNoNotification(t *testing.T) {
	v := mountedJobs(t)
	v.Run(`touch $J/q; put cdmi_scope_specification '[]' $J/q; put cdmi_results_specification '{"objectName":"","metadata":{"cdmi_hash":""}}' $J/q
		put cdmi_queue_type cdmi_notification_queue $J/q; truncate -s 3T mnt/huge; touch mnt/next`)
	rig.Eventually(t, 30*time.Second, "the next event is in", func() bool { return strings.Contains(v.Run("cat $J/q"), "next") })
}

// Python's shutil and others set a copy's times, and then its attributes.
func TestAnUnknownCopierStartsNothing(t *testing.T) {
	v := mountedJobs(t)
	v.Run("touch mnt/victim; echo " + spec("delete", `["/victim"]`) + " >$J/copy")
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	must(t, unix.UtimesNano(v.Path("cdmi_jobs/copy"), make([]unix.Timespec, 2)))
	must(t, xattr.Set(v.Path("cdmi_jobs/copy"), "user.cdmi_job_state", []byte("Start")))
	v.Expect("get cdmi_job_detailedStatus $J/copy | cut -d: -f1; ls mnt", "Not active\nvictim")
}

func TestAResultListsTheFailuresInsideATree(t *testing.T) {
	rig.NeedRoot(t)
	v := mountedJobs(t, "-o", "allow_other")
	v.Run("mkdir mnt/tree; touch mnt/tree/{1..3}")
	v.As(1234).Run(`queue $J/results; run job ` + spec("delete", `["/tree"]`, intoResults))
	for i := range 3 {
		v.Run(fmt.Sprintf(`grep -q '"failures":.*tree/%d' $J/results`, i+1))
	}
}
