package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/pkg/xattr"

	"cdmifs/integration/rig"
)

// jobs is a mounted volume whose scripts know $J, the job container, and the functions below.
type jobs struct{ *rig.Volume }

const jobFunctions = `
get() { getfattr --absolute-names --only-values -n "user.$1" "$2"; }
put() { setfattr -n "user.$1" -v "$2" "$3"; }
queue() { touch "$1"; put cdmi_queue_type queue "$1"; }
start() { echo "$2" >"$J/$1"; put cdmi_job_state Start "$J/$1"; }
run() { start "$@"; cdmifs job wait "$J/$1" || true; get cdmi_job_status "$J/$1"; }
`

func withJobs(v *rig.Volume) jobs {
	rig.Write(v.T, v.Dir+"/functions", []byte(jobFunctions))
	v.Env = append(v.Env, "J=mnt/cdmi_jobs", "BASH_ENV="+v.Dir+"/functions")
	return jobs{v}
}

func mountedJobs(t *testing.T, args ...string) jobs { return withJobs(rig.Mounted(t, args...)) }

// spec returns a job's value, quoted for the shell. Target and more are JSON.
func spec(action, target string, more ...string) string {
	return fmt.Sprintf(`'{"cdmi_job_action":%q,"cdmi_job_target":%s%s}'`, action, target, strings.Join(append([]string{""}, more...), ","))
}

func cloneTo(destination string) string {
	return fmt.Sprintf(`"cdmi_job_action_params":{"destination":%q}`, destination)
}

const intoResults = `"cdmi_job_results":"/cdmi_jobs/results"`

func (v jobs) item(name, item string) string {
	value, _ := xattr.Get(v.Path("cdmi_jobs/"+name), "user."+item) // absent is empty
	return string(value)
}

func (v jobs) await(name, item, want string) {
	v.T.Helper()
	rig.Eventually(v.T, 30*time.Second, name+" has "+item+" "+want, func() bool { return strings.HasPrefix(v.item(name, item), want) })
}

type result struct{ Target, Status, Error string }

func (v jobs) results() (all []result) {
	text, err := os.ReadFile(v.Path("cdmi_jobs/results"))
	must(v.T, err)
	for line := range strings.Lines(string(text)) {
		all = append(all, result{})
		must(v.T, json.Unmarshal([]byte(line), &all[len(all)-1]))
	}
	return all
}

// largeTree makes a tree of 200 × 2^doublings files, by cloning.
func (v jobs) largeTree(name string, doublings int) {
	v.Run(fmt.Sprintf(`cd mnt; mkdir %[1]s; (cd %[1]s; for i in $(seq 200); do echo $i >$i; done)
		for i in $(seq %[2]d); do cdmifs clone %[1]s next; mv next %[1]s/copy$i; done`, name, doublings))
}
