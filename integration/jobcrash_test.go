package integration

import (
	"fmt"
	"testing"
	"time"

	"cdmifs/integration/rig"
)

// Jobs and a notification queue work while the volume is synced and crashed again and again.
func jobsThroughCrashes(t *testing.T, v jobs, crash func()) {
	const targets = 6400
	rng := rig.Random(t)
	v.largeTree("tree", 5)
	v.largeTree("large", 7)
	v.Run(`ln mnt/large/1 mnt/large/copy7/linked; cdmifs clone mnt/large mnt/doomed; mkdir mnt/out; queue $J/results; queue $J/todo; touch $J/events
		put cdmi_scope_specification '[{"parentURI":"starts /tree/"}]' $J/events; put cdmi_notification_events cdmi_delete $J/events
		put cdmi_queue_type cdmi_notification_queue $J/events; (cd mnt; find tree -type f -printf '/%p\n') | tee list >>$J/todo
		echo '{"cdmi_job_action":"update_metadata","cdmi_job_action_params":{"update_add":{"seen":"1"}}}' >$J/mark; echo '{"cdmi_job_action":"delete"}' >$J/drop
		for job in queued copy drop-tree; do touch $J/$job; done`)
	v.Run("echo " + spec("batch_sequential", `"/cdmi_jobs/todo"`, intoResults, `"cdmi_job_action_params":["/cdmi_jobs/mark","/cdmi_jobs/drop"]`) + " >$J/queued\n" +
		"echo " + spec("clone", `["/large"]`, cloneTo("/out/")) + " >$J/copy; echo " + spec("delete", `["/doomed"]`) + ` >$J/drop-tree
		for job in queued copy drop-tree; do put cdmi_job_state Pause $J/$job; done`)
	v.Run("for job in queued copy drop-tree; do put cdmi_job_state Start $J/$job & done; wait")
	interrupted := 0
	for range 8 {
		// The listing holds the directory locks that invalidations wait for.
		busy := v.Command("while ls -lR mnt/doomed mnt/out >/dev/null; [ -e mnt ]; do :; done & while sync mnt; do :; done")
		must(t, busy.Start())
		time.Sleep(time.Duration(rng.IntN(120)) * time.Millisecond)
		if v.item("queued", "cdmi_job_status") == "Processing" {
			interrupted++
		}
		crash()
		_, _ = busy.Cancel(), busy.Wait() // it is killed
		v.Mount()
	}
	v.Expect("cdmifs job wait --idle $J/queued; cdmifs job wait $J/copy; cdmifs job wait $J/drop-tree; ls mnt | xargs; find mnt/tree -type f", "large out tree")
	v.Expect("cd mnt/out/large; find . -type f | wc -l; stat -c %h 1; cat copy7/copy6/7", "25601\n2\n7")
	v.await("events", "cdmi_notification_status", "Current")
	v.Expect(`grep -c '"status":"Complete"' $J/results; cut -d'"' -f4 $J/results | cmp - list; wc -l <$J/events; sort -u $J/events | wc -l`,
		fmt.Sprintf("%d\n%[1]d\n%[1]d", targets))
	if interrupted == 0 {
		t.Error("no crash met the job at work")
	}
}

func TestJobsSurviveKills(t *testing.T) {
	v := mountedJobs(t)
	jobsThroughCrashes(t, v, v.Kill)
}

func TestJobsSurvivePowerCuts(t *testing.T) {
	disk := rig.NewDisk(t, 1024)
	v := withJobs(rig.NewIn(t, disk.Path))
	v.Mount()
	jobsThroughCrashes(t, v, func() {
		disk.CutPower()
		v.Kill()
		disk.Reboot()
	})
}
