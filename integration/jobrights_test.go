package integration

import (
	"strings"
	"testing"

	"cdmifs/integration/rig"
)

func TestAJobHasItsOwnersRights(t *testing.T) {
	rig.NeedRoot(t)
	v := mountedJobs(t, "-o", "allow_other")
	a, b := v.As(alice), v.As(bob)
	v.Run(`cd mnt; mkdir -m 1777 tmp; mkdir -m 700 private; mkdir -m 777 private/open; mkdir byacl; setfacl -m u:1001:rwx byacl
		touch private/open/f tmp/roots byacl/f; echo secret >secret; chmod 600 secret; cp /bin/true suid; chmod 4755 suid; mknod device c 1 3`)
	hidden := "/cdmi_objectid/" + v.Run("get cdmi_objectID mnt/private/open/f")
	a.Run("queue $J/results; mkdir mnt/tmp/mine; touch mnt/tmp/mine/f")
	v.Run("mkdir mnt/tmp/mine/roots; touch mnt/tmp/mine/roots/f")
	a.Expect("run job "+spec("delete", `["/private/open/f","`+hidden+`","/tmp/roots","/byacl/f","/tmp/mine"]`, intoResults), "Error: 4 of 5 targets failed")
	for i, want := range []string{"permission denied", "permission denied", "not permitted", "", `"mine/roots/f": permission denied`} {
		if got := v.results()[i].Error; !strings.Contains(got, want) || (want == "") != (got == "") {
			t.Errorf("target %d failed with %q, want %q", i, got, want)
		}
	}
	a.Refuse("readlink -v mnt"+hidden, 1, denied)
	a.Expect("run copy "+spec("clone", `["/secret","/device","/suid"]`, cloneTo("/tmp/mine/"))+"; stat -c ' %n %a %u' mnt/tmp/mine/*",
		"Error: 2 of 3 targets failed mnt/tmp/mine/roots 755 0\n mnt/tmp/mine/suid 755 1001")
	a.Expect("run label "+spec("update_metadata", `["/suid"]`, `"cdmi_job_action_params":{"update_add":{"a":"b"}}`), "Error: 1 of 1 targets failed")
	a.Refuse(`start gc '{"cdmi_job_action":"gc"}'`, 1, "Invalid argument")

	// Root's start gives a job no more than its owner has.
	a.Run("echo " + spec("delete", `["/secret"]`) + " >$J/bait; chmod 666 $J/bait")
	b.Refuse("put cdmi_job_state Start $J/bait", 1, notPermitted)
	v.Refuse("cdmifs job start $J/bait; cdmifs job wait $J/bait", 1, "permission denied")
}

func TestOthersCannotSteerAJob(t *testing.T) {
	rig.NeedRoot(t)
	v := mountedJobs(t, "-o", "allow_other")
	b := v.As(bob)
	v.Run(`mkdir -m 777 $J/shared; touch mnt/{precious,labelled}; queue $J/shared/todo
		echo '{"cdmi_job_action":"update_metadata","cdmi_job_action_params":{"update_add":{"a":"b"}}}' >$J/shared/member
		start job ` + spec("batch_sequential", `"/cdmi_jobs/shared/todo"`, `"cdmi_job_action_params":["/cdmi_jobs/shared/member"]`))
	b.Refuse("echo /precious >>$J/shared/todo", 1, denied)
	b.Refuse("put cdmi_job_state Cancel $J/job", 1, denied)
	b.Refuse("put cdmi_job_container_actions '[]' $J/shared", 1, notPermitted)
	b.Run(`cd $J/shared; mv todo real; queue todo; echo /precious >>todo; rm -f member; echo '{"cdmi_job_action":"delete"}' >member`)
	v.Remount("-o", "allow_other")
	v.Expect("echo /labelled >>$J/shared/real; cdmifs job wait --idle $J/job; getfattr -d mnt/*", "# file: mnt/labelled\nuser.a=\"b\"")

	v.Run("chown 1002 $J/job")
	v.await("job", "cdmi_job_status", "Error: the owner of the job's file changed")
}

func TestQueuesShowOnlyWhatTheirOwnerMayRead(t *testing.T) {
	rig.NeedRoot(t)
	v := mountedJobs(t, "-o", "allow_other")
	const fill = `mkdir -m 700 private$n; mkdir open$n; touch private$n/a.x open$n/b.x; (umask 077; touch open$n/c.x)`
	v.Run("cd mnt; n=1; " + fill)
	v.As(alice).Run(`for type in query notification; do q=$J/$type; touch $q; put cdmi_scope_specification '[{"objectName":"ends .x"}]' $q
		put cdmi_results_specification '{"parentURI":"","objectName":""}' $q; put cdmi_notification_events delete $q; put cdmi_queue_type $type $q; done`)
	v.await("query", "cdmi_query_status", "Current")
	v.Run("cd mnt; n=2; " + fill + "; rm -r open2 private2")
	v.await("notification", "cdmi_notification_status", "Current")
	v.Expect("cat $J/query $J/notification", `{"objectName":"b.x","parentURI":"/open1/"}`+"\n"+`{"objectName":"b.x","parentURI":"/open2/"}`)

	// A hard link does not give away the private name of its file.
	v.Run("ln mnt/private1/a.x mnt/public")
	v.As(alice).Expect(`get cdmi mnt/public | grep -c private || true; readlink mnt/cdmi_objectid/$(get cdmi_objectID mnt/public)`, "0\n../public")
}
