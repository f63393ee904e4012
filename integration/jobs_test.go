package integration

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"cdmifs/integration/rig"
)

func TestTheExtensionsExamples(t *testing.T) {
	v := mountedJobs(t)
	// Three objects by ID, and then the job itself.
	v.Run(`touch mnt/{a,b,c,kept}; id() { echo "\"/cdmi_objectid/$(get cdmi_objectID mnt/$1)\""; }
		start one "{\"cdmi_job_action\":\"cdmi_job_action_delete\",\"cdmi_job_target\":[$(id a),$(id b),$(id c)],\"cdmi_job_autodelete\":\"0\"}"
		while [ -e $J/one ]; do sleep .01; done`)
	v.Expect("ls mnt", "kept")

	// Every new mp3, however it arrives.
	v.Run(`mkdir $J/container src; q=$J/container/mp3; touch $q mnt/before.mp3; echo la | tee src/a.mp3 >src/a.txt
		put cdmi_queue_type cdmi_notification_queue $q; put cdmi_scope_specification '[{"objectName":"ends .mp3"}]' $q
		put cdmi_results_specification '{"objectID":""}' $q; put cdmi_notification_events '["cdmi_create_complete"]' $q
		start two ` + spec("cdmi_job_action_delete", `"/cdmi_jobs/container/mp3"`))
	v.await("two", "cdmi_job_status", "Idle")
	v.Remount()
	v.Run("rsync -a src/ mnt/rsynced; cp -r src mnt/copied; touch mnt/empty.mp3")
	v.await("two", "cdmi_job_detailedStatus", "Waiting for targets; 3 targets done")
	v.Expect("cd mnt; find . -name '*.*' -type f | sort | xargs", "./before.mp3 ./copied/a.txt ./rsynced/a.txt")

	// A container that asks for all actions gets those that the one above allows.
	v.Expect(`put cdmi_job_container_actions cdmi_job_action_delete $J/container; mkdir $J/container/inner
		put cdmi_job_container_actions '["ALL"]' $J/container/inner; get cdmi_job_container_actions_provided $J/container/inner`, `["cdmi_job_action_delete"]`)
	v.Refuse("start container/inner/gc "+spec("org.cdmifs.gc", `["/"]`), 1, "Invalid argument")
	v.await("container/inner/gc", "cdmi_job_detailedStatus", "line 1, column 2: cdmi_job_action: this container does not allow org.cdmifs.gc")
}

func TestAJobsLife(t *testing.T) {
	v := mountedJobs(t)
	later := time.Now().Add(time.Hour).Format(time.RFC3339)
	v.Expect("touch mnt/a; start job "+spec("delete", `["/a"]`, `"cdmi_job_scheduleTime":"`+later+`"`)+"; get cdmi_job_status $J/job", "Pending")
	v.Refuse("echo x >>$J/job", 1, notPermitted)
	v.Refuse("truncate -s 0 $J/job", 1, notPermitted)
	v.Expect("getfattr -m - $J/job; cdmifs job cancel $J/job; get cdmi_job_status $J/job; ls mnt", "Canceleda")
	v.Refuse("cdmifs job wait $J/job", 1, "Canceled")
	v.Refuse("cdmifs job start $J/job", 1, "remove cdmi_job_state")

	v.Run("setfattr -x user.cdmi_job_state $J/job")
	v.Refuse("get cdmi_job_status $J/job", 1, "No such attribute")
	soon := time.Now().Add(1500 * time.Millisecond)
	v.Expect("echo "+spec("delete", `["/a"]`, `"cdmi_job_autodelete":2`, `"cdmi_job_scheduleTime":"`+soon.Format(time.RFC3339Nano)+`"`)+
		" >$J/job; put cdmi_job_state pause $J/job; get cdmi_job_status $J/job", "Pending")
	report := rig.JSON[struct {
		Status  string
		Percent int       `json:"percent_complete"`
		Start   time.Time `json:"start_time"`
		End     time.Time `json:"end_time"`
	}](v.Shell, "cdmifs job start $J/job; cdmifs job wait --json $J/job")
	if report.Status != "Complete" || report.Percent != 100 || report.Start.Before(soon.Add(-time.Millisecond)) || report.End.Before(report.Start) {
		t.Errorf("scheduled for %v, it reports %+v", soon, report)
	}
	v.Remount()
	v.Run("while [ -e $J/job ]; do sleep .05; done")
	if time.Since(report.End) < 2*time.Second {
		t.Error("it deleted itself early")
	}
}

func TestSteeringInsideOneLargeTarget(t *testing.T) {
	v := mountedJobs(t)
	v.largeTree("tree", 8)
	stopped := func(name, status string) {
		t.Helper()
		objects := v.item(name, "org.cdmifs.job_objects")
		time.Sleep(100 * time.Millisecond)
		if got := v.item(name, "cdmi_job_status"); got != status || v.item(name, "org.cdmifs.job_objects") != objects {
			t.Fatalf("%s is %s, want %s, or it goes on", name, got, status)
		}
	}
	v.Run("start copy " + spec("clone", `["/tree"]`, cloneTo("/copy")) + "; put cdmi_job_state Pause $J/copy")
	stopped("copy", "Idle")
	v.Remount()
	stopped("copy", "Idle")
	v.Expect("cdmifs job start $J/copy; cdmifs job wait $J/copy; find mnt/copy -type f | wc -l", "51200")

	for name, stop := range map[string]string{"a": "cdmifs job cancel $J/a", "b": "rm $J/b; sleep .1", "c": "setfattr -x user.cdmi_job_state $J/c"} {
		v.Run("start " + name + " " + spec("delete", `["/tree/"]`) + "; " + stop)
		v.Run("a=$(cdmifs status mnt | grep Content); sleep .1; [ \"$a\" = \"$(cdmifs status mnt | grep Content)\" ]; [ -e mnt/tree/copy8 ]")
	}
	stopped("a", "Canceled")

	// A tree that is moved away during a pause is no longer the target.
	v.Run("start d " + spec("delete", `["/copy/"]`) + "; cdmifs job pause $J/d; mv mnt/copy mnt/rescued; mkdir mnt/copy; cdmifs job start $J/d")
	v.Refuse("cdmifs job wait $J/d", 1, "it was moved")
	v.Run("[ -e mnt/rescued/copy8/1 ] && [ -e mnt/copy ]")
}

func TestFailedTargetsDoNotStopTheOthers(t *testing.T) {
	v := mountedJobs(t)
	v.Run("queue $J/results; mkdir mnt/dir mnt/outside; touch mnt/{a,b} mnt/outside/precious; ln -s ../outside mnt/dir/link; ln -s outside mnt/link")
	v.Expect("run job "+spec("delete", `["/none","/a","/","/link/precious","/link/","/b/","/dir/","/cdmi_jobs","/link"]`, intoResults, `"cdmi_job_autodelete":"0"`),
		"Error: 6 of 9 targets failed")
	v.Expect("cd mnt; find . -mindepth 1 | sort | xargs", "./b ./outside ./outside/precious")
	var statuses []string
	for _, r := range v.results() {
		statuses = append(statuses, r.Status[:1])
	}
	if detail := v.item("job", "cdmi_job_detailedStatus"); strings.Join(statuses, "") != "ECEEEECEC" ||
		!strings.Contains(detail, `"/none": no such file`) || !strings.Contains(detail, "never followed") {
		t.Errorf("the results are %v, and the detail %q", statuses, detail)
	}
}

func TestWhatAJobChangesShowsAtOnce(t *testing.T) {
	v := mountedJobs(t)
	v.Run(`cd mnt; mkdir -p dir/sub; echo data | tee file dir/sub/f open >linked; ln linked other; ln -s file link; ls -lR; cat file dir/sub/f; ! stat copy`)
	v.Expect("exec 3<mnt/open; run copy "+spec("clone", `["/dir"]`, cloneTo("/copy"))+"; run job "+spec("delete", `["/file","/dir","/linked","/link","/open"]`)+`
		cd mnt; for f in file dir dir/sub/f linked link open; do [ ! -e $f ] && [ ! -L $f ] || echo $f stays; done
		cat copy/sub/f - <&3; stat -c %h other .; echo new >file; mkdir dir; ls | xargs`, "CompleteCompletedata\ndata\n1\n3\ncopy dir file other")
}

func TestCloneIsLikeCpA(t *testing.T) {
	v := mountedJobs(t)
	rig.Tree(t, v.Path("src"), 1, 200)
	v.Run(`cd mnt/src; mkfifo fifo; truncate -s 1G d0/sparse; touch $'\xff'; put tags '["a"]' d1; put raw 0xff00 d0/e0/f0
		put cdmi_mimetype text/plain d0/e0/f0; setfacl -m u:1001:r,d:g:2000:rx d2; chmod 555 d3; touch -d 2001-02-03 d4; chmod 2755 d5`)
	before := v.Status()
	v.Run("cdmifs clone mnt/src mnt/dst; mkdir mnt/into; cdmifs clone mnt/src/d1 mnt/into")
	if after := v.Status(); after.StoredBytes > before.StoredBytes+1000 { // the jobs' own files
		t.Errorf("the clones added %d bytes", after.StoredBytes-before.StoredBytes)
	}
	v.Refuse("cdmifs clone mnt/src mnt/src/d0", 1, "inside what is copied")
	v.Refuse("cdmifs clone mnt/src/d1 mnt/into", 1, "replaces nothing")
	v.Refuse("cdmifs clone mnt/src elsewhere", 1, "not under a cdmifs mount")
	v.Expect("ls $J; get cdmi_mimetype mnt/dst/d0/e0/f0; [ $(get cdmi_objectID mnt/dst) != $(get cdmi_objectID mnt/src) ]", "text/plain")
	v.Run("truncate -s 1M mnt/{src,dst}/d0/sparse; touch -r mnt/{src,dst}/d0/sparse")
	v.Same("mnt/src", "mnt/dst")
	v.Run("cp -a mnt/src plain; chmod -R u+w mnt/src plain mnt/dst; rm -r mnt/src; cdmifs gc mnt")
	v.Remount()
	v.Same("plain", "mnt/dst")
}

func TestUpdateMetadataAndBatches(t *testing.T) {
	v := mountedJobs(t)
	v.Run(`touch mnt/f; put old 1 mnt/f; put kept 1 mnt/f; put gone 1 mnt/f
		echo '{"cdmi_job_action":"update_metadata","cdmi_job_action_params":{"update_add":{"kept":"2","new":{"a": [1]},"n":5},
			"update_modify":{"old":"2","absent":"2"},"update_delete":["gone","never"]}}' >$J/label
		echo '{"cdmi_job_action":"clone",` + cloneTo("/missing/dir/f") + `}' >$J/fails
		echo '{"cdmi_job_action":"cdmi_job_action_parallel_batch","cdmi_job_action_params":["/cdmi_jobs/fails","/cdmi_jobs/label"]}' >$J/both
		echo '{"cdmi_job_action":"delete"}' >$J/drop`)
	v.Expect("run job "+spec("cdmi_job_action_batch_sequential", `["/f"]`, `"cdmi_job_action_params":["/cdmi_jobs/both","/cdmi_jobs/drop"]`),
		"Error: 1 of 1 targets failed")
	v.Expect("getfattr -d mnt/f | tail -n +2", `user.kept="1"`+"\n"+`user.n="5"`+"\n"+`user.new="{\"a\":[1]}"`+"\n"+`user.old="2"`)
}

func TestInvalidJobsSayWhatAndWhere(t *testing.T) {
	v := mountedJobs(t)
	batch := func(member string) string { return `"cdmi_job_action_params":["/cdmi_jobs/` + member + `"]` }
	v.Run(`queue $J/results; echo '{"cdmi_job_action":"batch_parallel",` + batch("loop") + `}' >$J/loop; echo ` + spec("delete", `["/a"]`) + ` >$J/whole
		echo '{"cdmi_job_action":"delete"}' >$J/m0
		for i in $(seq 9); do echo '{"cdmi_job_action":"batch_parallel","cdmi_job_action_params":["/cdmi_jobs/m'$((i-1))'"]}' >$J/m$i; done`)
	for value, want := range map[string]string{
		`''`:                                                               "it is empty",
		`$'{\n  "cdmi_job_action": delete}'`:                               "line 2, column 22: this is not JSON",
		`'{“cdmi_job_action”: 1}'`:                                         "line 1, column 2: JSON takes plain double quotes",
		`$'{"cdmi_job_action":"caf\xe9"}'`:                                 "column 24: this is not UTF-8",
		`'{"cdmi_job_acton":"delete"}'`:                                    `column 2: unknown field "cdmi_job_acton"; the choices are cdmi_job_action, `,
		`'{"cdmi_job_action":"delete"}'`:                                   "cdmi_job_target: it is missing",
		spec("shred", `["/a"]`):                                            `unknown action "shred"; the choices are cdmi_job_action_batch_parallel, `,
		spec("delete", `["/a/../b"]`):                                      `entry 1: a URI counts from the volume's root, and cannot hold ".."`,
		spec("delete", `[""]`):                                             "cannot be empty",
		spec("delete", `"/"`):                                              "a string names a queue",
		spec("clone", `["/a"]`):                                            "give a destination",
		spec("batch_parallel", `[]`, batch("loop")):                        "cycle",
		spec("batch_parallel", `[]`, batch("m9")):                          "nested 8 deep",
		spec("batch_parallel", `[]`, batch("whole")):                       "only an action and its parameters",
		spec("delete", `"/cdmi_jobs/results"`, intoResults):                "its own results",
		spec("delete", `[]`, `"cdmi_job_scheduleTime":"2030-01-02 03:04"`): "ambiguous",
		spec("update_metadata", `[]`, `"cdmi_job_action_params":{"update_add":{"cdmi_job_state":"Start"}}`): "no job changes it",
	} {
		v.Refuse("start job "+value, 1, "Invalid argument")
		if detail := v.item("job", "cdmi_job_detailedStatus"); !strings.Contains(detail, want) {
			t.Errorf("%s: the detail is %q, want %q", value, detail, want)
		}
	}
	v.Refuse("truncate -s 17M $J/job; cdmifs job start $J/job", 1, "the limit is 16777216")
	v.Refuse("put cdmi_job_state Go $J/job", 1, "Invalid argument")
	v.await("job", "cdmi_job_detailedStatus", `unknown cdmi_job_state "Go"; the choices are Start, Pause, Cancel`)
	v.Refuse("echo '[]' | cdmifs job submit mnt -", 1, "a job is a JSON object")
	v.Refuse("touch mnt/plain; cdmifs job start mnt/plain", 1, "is outside")

	for i, save := range []string{"iconv -t UTF-16", "iconv -t UTF-16BE", "iconv -t UTF-32", `sed '1s/^/\xef\xbb\xbf/;s/$/\r/'`} {
		v.Expect(fmt.Sprintf(`touch mnt/é; echo '{"CDMI_JOB_ACTION":"Delete","cdmi_job_target":["/é"]}' | LC_ALL=C.UTF-8 %s >$J/ok%d
			put cdmi_job_state $'start\r\n' $J/ok%[2]d; cdmifs job wait $J/ok%[2]d; ls mnt`, save, i), "plain")
	}
}

func TestCopiesStartNothing(t *testing.T) {
	v := mountedJobs(t)
	v.Run(`mkdir prepared; touch mnt/precious prepared/q; echo ` + spec("delete", `["/precious"]`) + ` >prepared/job
		put cdmi_job_state Start prepared/job; put cdmi_queue_type queue prepared/q; put cdmi_job_container_actions '[]' prepared
		rsync -aX prepared/ mnt/a; cp -a prepared mnt/b; rsync -aX prepared/ $J/a; rsync -aX --inplace prepared/ $J/b
		cp -a prepared $J/c; mv mnt/b $J/d; cdmifs clone mnt/a $J/e; tar --xattrs -c prepared | tar --xattrs -xC $J`)
	for _, copied := range []string{"mnt/a", "$J/a", "$J/b", "$J/c", "$J/d", "$J/e"} {
		v.Same("prepared", copied)
		v.Expect("get cdmi_job_detailedStatus "+copied+"/job | cut -c1-10", "Not active")
	}
	v.Expect("cdmifs job list --json mnt; ls mnt | xargs", "[]\na precious")
	v.Refuse("ln $J/a/job mnt/job", 1, "Invalid cross-device link")

	// The other way, live jobs and queues come out as plain files.
	v.Expect(`cdmifs job start $J/a/job; cdmifs job wait $J/a/job; ls mnt; queue $J/a/live; echo value >>$J/a/live
		rsync -aX $J/a/ out1; cp -a $J/a out2; cp -a $J/a mnt/out3; getfattr -d out1/job out2/job; cat out1/live out2/live mnt/out3/live`, "a\nvalue\nvalue\nvalue")
}

func TestCollectionsShowAsJobs(t *testing.T) {
	t.Parallel()
	v := mountedJobs(t)
	v.Run(`head -c 9M /dev/urandom >mnt/f; sync mnt; rm mnt/f
		until cdmifs job list mnt | grep -q 'system-gc.*Complete'; do sleep .1; done; while [ -n "$(ls $J)" ]; do sleep .1; done`)
	v.Expect(`head -c 1M /dev/urandom >mnt/f; rm mnt/f; queue $J/results; run gc '{"cdmi_job_action":"org.cdmifs.gc",`+intoResults+`}'
		grep -c '"freed_bytes":"10' $J/results`, "Complete1")
}

func TestManyJobsAtOnce(t *testing.T) {
	v := mountedJobs(t)
	v.largeTree("tree", 3)
	v.Expect(`for i in $(seq 40); do start $i '{"cdmi_job_action":"clone","cdmi_job_target":["/tree"],"cdmi_job_action_params":{"destination":"/c'$i'"}}' & done; wait
		for i in $(seq 40); do cdmifs job wait $J/$i; done; cdmifs job list mnt | grep -c Complete`, "40")
	if files := v.Status().Files; files != 41*1600 {
		t.Errorf("there are %d files", files)
	}
}
