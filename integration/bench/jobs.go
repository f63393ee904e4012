package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/pkg/xattr"
)

func jobs(b *bench) {
	scaleTable("Jobs")
	b.at(cdmifs, func(s *site) { s.mounted(s.startDelay) })
	b.at(cdmifs, treeJobs)
	b.at(cdmifs, millionTargets)
	unmatchedNotifications(b)
}

func (s *site) writeJob(name, action, target, params string) string {
	path := s.path("cdmi_jobs/" + name)
	check(os.WriteFile(path, fmt.Appendf(nil, `{"cdmi_job_action":%q,"cdmi_job_target":%s,"cdmi_job_action_params":%s}`, action, target, params), 0o644))
	return path
}

// runJob times a job from its start until its status is the wanted one.
func (s *site) runJob(path, until string) float64 {
	return timed(func() {
		check(xattr.Set(path, "user.cdmi_job_state", []byte("Start")))
		for pause := 100 * time.Microsecond; ; pause = min(2*pause, 10*time.Millisecond) {
			if status := string(must(xattr.Get(path, "user.cdmi_job_status"))); status == until {
				return
			} else if strings.HasPrefix(status, "Error") {
				check(fmt.Errorf("%s: %s", path, must(xattr.Get(path, "user.cdmi_job_detailedStatus"))))
			}
			check(s.ctx.Err())
			time.Sleep(pause)
		}
	})
}

func (s *site) startDelay() {
	var delays []float64
	for n := range 21 {
		check(os.WriteFile(s.path("file"), nil, 0o644))
		delays = append(delays, 1000*s.runJob(s.writeJob(fmt.Sprint(n), "delete", `["/file"]`, "{}"), "Complete"))
	}
	atMost("From Start to Complete, for one file, ms", median(delays), 50)
}

func treeJobs(s *site) {
	const files = 100_000
	results := samples{}
	s.mounted(func() { s.createFiles("tree", inTree, files) })
	for run := range s.runs {
		results.add("cp", s.mounted(func() { s.sh("cp -a mnt/tree mnt/copy") }))
		results.add("clone", s.mounted(func() {
			s.runJob(s.writeJob(fmt.Sprint("clone", run), "clone", `["/tree"]`, `{"destination":"/clone"}`), "Complete")
		}))
		s.mounted(func() {
			s.sh("rsync -ani --delete mnt/tree/ mnt/clone/ | cmp - /dev/null; diff -r mnt/tree/9 mnt/clone/9")
		})
		results.add("rm", s.mounted(func() { s.sh("rm -rf mnt/copy") }))
		results.add("delete", s.mounted(func() {
			s.runJob(s.writeJob(fmt.Sprint("delete", run), "delete", `["/clone"]`, "{}"), "Complete")
			s.sh("[ ! -e mnt/clone ]")
		}))
	}
	note("Clone 100,000 files by job, s", results.median("clone"))
	atLeast("Times as fast as cp -a", results.median("cp")/results.median("clone"), 5)
	note("Delete them by job, s", results.median("delete"))
	atLeast("Times as fast as rm -rf", results.median("rm")/results.median("delete"), 5)
}

func millionTargets(s *site) {
	s.mounted(func() {
		s.createFiles("", inDirectory, 1000)
		s.sh(`cd mnt; for q in todo results; do touch cdmi_jobs/$q; setfattr -n user.cdmi_queue_type -v queue cdmi_jobs/$q; done
			ls -d 0/* | awk '{ name[NR] = $0 } END { for (i = 0; i < 1000000; i++) print "/" name[i % NR + 1] }' >>cdmi_jobs/todo`)
		job := s.writeJob("job", "update_metadata", `"/cdmi_jobs/todo","cdmi_job_results":"/cdmi_jobs/results"`, `{"update_add":{"seen":"yes"}}`)
		note("A million queued targets, with results, s", s.runJob(job, "Idle"))
		s.sh(`[ "$(grep -c Complete mnt/cdmi_jobs/results)" = 1000000 ]`)
	})
	peakMemory(s.peak)
}

func unmatchedNotifications(b *bench) {
	results := samples{}
	for range b.runs {
		for name, setUp := range map[string]string{"without": ":", "with": `q=mnt/cdmi_jobs/q; touch $q
			setfattr -n user.cdmi_scope_specification -v '[{"objectName":"ends .mp3"}]' $q
			setfattr -n user.cdmi_queue_type -v cdmi_notification_queue $q`} {
			b.at(cdmifs, func(s *site) {
				s.mounted(func() { s.sh(setUp) })
				results.add(name, s.write("tree", "t"))
			})
		}
	}
	atMost("rsync beside an unmatched queue of all events, against without", results.median("with")/results.median("without"), 1.05)
}
