//go:build soak

package integration

import (
	"context"
	"encoding/xml"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cdmifs/integration/rig"
)

var soakFor = flag.Duration("soak", 20*time.Minute, "the length of the soak")

const roundLength = 20 * time.Second

// Each script is repeated through a round, with $N new each time.
var soakScripts = map[string]string{
	"backup": `rsync -aHAX --delete src/ mnt/host/; mkdir mnt/host/cdmi_snapshots/$N; echo $N >next; mv next acknowledged; cdmifs snapshot prune mnt/host --keep-last 3`,
	"deletes": `rm -rf mnt/scratch; cp -a src/d1 mnt/scratch; head -c 6M /dev/urandom | tee noise >mnt/scratch/noise
		for f in noise mnt/scratch/noise; do dd if=src/d0/e0/f0 of=$f bs=4k seek=$((N % 1000)) conv=notrunc status=none; done; cmp noise mnt/scratch/noise`,
	"jobs": `cdmifs clone mnt/seed mnt/clones/$N; diff -r --no-dereference mnt/seed mnt/clones/$N
		echo '{"cdmi_job_action":"delete","cdmi_job_target":["/clones/'$N'"],"cdmi_job_autodelete":"5"}' | cdmifs job submit mnt - --wait
		echo la >mnt/clones/$N.mp3; timeout 120 sh -c "while [ -e mnt/clones/$N.mp3 ]; do sleep .1; done"`,
	"upkeep": `cdmifs gc mnt; cdmifs status mnt; [ $((N % 5)) != 0 ] || cdmifs scrub mnt; sleep 1`,
}

// soak is one volume under every kind of work at once.
type soak struct {
	*rig.Server
	archiver rig.Archiver
	serial   atomic.Uint64
	// values holds for each URI the seed that was acknowledged, and that of a later write which may have arrived.
	values map[string][2]uint64
	// done counts the successes of each kind of work.
	done map[string]int
	mu   sync.Mutex
}

func soakValue(seed uint64) string { return string(rig.Noise(seed, 1+int(seed*7919%(3<<20)))) }

// write records a value as perhaps written before put is called, and as surely written once that has succeeded.
func (s *soak) write(uri string, seed uint64, put func(value string) error) error {
	note := func(sure uint64) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.values[uri] = [2]uint64{max(sure, s.values[uri][0]), seed}
	}
	note(0)
	err := put(soakValue(seed))
	if err == nil {
		note(seed)
	}
	return err
}

func failure(reply rig.Reply, value ...string) error {
	if reply.Code/100 != 2 || (value != nil && reply.Body != value[0]) {
		return fmt.Errorf("status %d with %d bytes: %.200q", reply.Code, len(reply.Body), reply.Body)
	}
	return nil
}

func (s *soak) overCDMI(n uint64) error {
	uri := fmt.Sprint("/b/web", n%8)
	if err := s.write(uri, n, func(value string) error {
		if half := len(value) / 2; n%3 == 0 && half > 0 {
			terms := fmt.Sprintf("%supload-id=%d;count=2;replace=true", partial, n)
			if err := failure(s.Do("PUT "+uri, value[half:], terms, fmt.Sprintf("Content-Range: bytes %d-%d/*", half, len(value)-1))); err != nil {
				return err
			}
			return failure(s.Do("PUT "+uri, value[:half], terms, fmt.Sprintf("Content-Range: bytes 0-%d/*", half-1)))
		}
		return failure(s.Do("PUT "+uri, value))
	}); err != nil {
		return err
	}
	return failure(s.Do("GET "+uri, ""), soakValue(n))
}

// bulk starts a job for one object, and moves each of its blobs.
func (s *soak) bulk(operation, object string, move func(uri string, blob rig.Blob) error) error {
	var job rig.Job
	reply := s.archiver.Do(startBulk+operation, "<Objects><Object "+object+"/></Objects>")
	err := failure(reply)
	if err == nil {
		err = xml.Unmarshal([]byte(s.archiver.Do("GET /_rest_/job_chunk?job="+jobIn(reply.Body), "").Body), &job)
	}
	if err == nil && len(job.Chunks) != 1 {
		err = fmt.Errorf("%d chunks are offered", len(job.Chunks))
	}
	for i := 0; err == nil && i < len(job.Chunks[0].Blobs); i++ {
		err = move(blobURI(job, job.Chunks[0].Blobs[i]), job.Chunks[0].Blobs[i])
	}
	return err
}

func jobIn(document string) string {
	var job rig.Job
	_ = xml.Unmarshal([]byte(document), &job) // the next request fails without an ID
	return job.ID
}

func (s *soak) overDS3(n uint64) error {
	key, value := fmt.Sprint("bulk", n%8), soakValue(n)
	if err := s.write("/b/"+key, n, func(string) error {
		return s.bulk("put&max_upload_size=1000000", fmt.Sprintf(`Name="%s" Size="%d"`, key, len(value)), func(uri string, blob rig.Blob) error {
			return failure(s.archiver.Do("PUT "+uri, value[blob.Offset:][:blob.Length]))
		})
	}); err != nil {
		return err
	}
	return s.bulk("get", `Name="`+key+`"`, func(uri string, blob rig.Blob) error {
		return failure(s.archiver.Do("GET "+uri, ""), value[blob.Offset:][:blob.Length])
	})
}

// round runs all work for a while. Only a kill excuses a failure.
func (s *soak) round(length time.Duration, kill bool) {
	killed, endScripts := context.WithCancel(context.Background())
	defer endScripts()
	work := map[string]func(n uint64) error{"CDMI": s.overCDMI, "DS3": s.overDS3}
	for name, script := range soakScripts {
		work[name] = func(n uint64) error {
			var said strings.Builder
			cmd := s.Command(fmt.Sprintf("N=%d\n%s", n, script))
			cmd.Stderr = &said
			if err := cmd.Start(); err != nil {
				return err
			}
			defer context.AfterFunc(killed, func() { _ = cmd.Cancel() })() // rsync can hang when its destination dies
			if err := cmd.Wait(); err != nil {
				return fmt.Errorf("%w: %.2000s", err, &said)
			}
			return nil
		}
	}
	var over atomic.Bool
	var workers sync.WaitGroup
	for name, step := range work {
		workers.Go(func() {
			for !over.Load() {
				if err := step(s.serial.Add(1)); err == nil {
					s.mu.Lock()
					s.done[name]++
					s.mu.Unlock()
				} else if !kill || !over.Load() {
					s.T.Errorf("%s: %v", name, err)
					return
				}
			}
		})
	}
	time.Sleep(length)
	if over.Store(true); kill {
		s.Kill()
		endScripts()
	}
	if workers.Wait(); kill {
		s.Mount()
	}
}

// verify finds all that was acknowledged, and clears away what would rightly pile up.
func (s *soak) verify() {
	if name, _, status := s.Try("cat acknowledged && rm acknowledged"); status == 0 {
		s.Same("src", "mnt/host/cdmi_snapshots/"+name)
	}
	for uri, seeds := range s.values {
		got, _ := os.ReadFile(s.Path(uri)) // it may never have been written
		if string(got) == soakValue(seeds[1]) {
			s.values[uri] = [2]uint64{seeds[1], seeds[1]}
		} else if seeds[0] != 0 && string(got) != soakValue(seeds[0]) {
			s.T.Errorf("%s holds %d bytes that are neither of the values %d", uri, len(got), seeds)
		}
	}
	s.Run("rm -f mnt/cdmi_jobs/ds3-*")
	if status := s.Status(); !status.Healthy {
		s.T.Errorf("the volume has problems: %q", status.Problems)
	}
	s.Expect("cat race.* 2>/dev/null || true; grep -v level=INFO store/cdmifs.log || true", "")
}

// expectFlat compares the middle of the last third of the samples with that of the first.
func expectFlat(t *testing.T, name string, samples []float64, slack float64) {
	third := len(samples) / 3
	if third == 0 {
		t.Fatalf("%d samples show no trend; soak for longer", len(samples))
	}
	middle := func(part []float64) float64 { return slices.Sorted(slices.Values(part))[len(part)/2] }
	early, late := middle(samples[:third]), middle(samples[len(samples)-third:])
	if t.Logf("%s: %.0f early, %.0f late, at most %.0f", name, early, late, slices.Max(samples)); late > early*1.1+slack {
		t.Errorf("%s grows: %.0f", name, samples)
	}
}

// The daemon is killed in each round of the first and the last quarter. The half between is one life, in which a leak would show.
func TestSoak(t *testing.T) {
	v, random := rig.New(t), rig.Random(t)
	v.Binary, v.Limit, v.Env = v.Dir+"/cdmifs-race", *soakFor+10*time.Minute, append(v.Env, "GORACE=log_path="+v.Dir+"/race")
	must(t, rig.Build(v.Binary, true))
	s := &soak{values: map[string][2]uint64{}, done: map[string]int{}}
	s.Server, s.archiver = archive(v, "--memory", "192M", "--metrics-listen", "0")
	rig.Tree(t, v.Dir+"/src", 0, 200)
	withJobs(v).Run(`mkdir mnt/clones; cp -a src/d2 mnt/seed; touch $J/mp3s; put cdmi_scope_specification '[{"objectName":"ends .mp3"}]' $J/mp3s
		put cdmi_notification_events '["cdmi_create_complete"]' $J/mp3s; put cdmi_queue_type cdmi_notification_queue $J/mp3s
		start no-mp3s ` + spec("delete", `"/cdmi_jobs/mp3s"`) + "; sync mnt")

	slack := map[string]float64{"go_gc_heap_live_bytes": 8 << 20, "process_resident_memory_bytes": 32 << 20, "go_goroutines": 8, "process_open_fds": 4}
	samples, kills := map[string][]float64{}, 0
	for began, seed := time.Now(), uint64(1); time.Since(began) < *soakFor && !t.Failed(); seed++ {
		t.Logf("round %d, at %v", seed, time.Since(began).Round(time.Second))
		rig.Tree(t, v.Dir+"/src", seed, 200)
		if quarter := time.Since(began) * 4 / *soakFor; quarter == 0 || quarter == 3 {
			s.round(time.Second+time.Duration(random.Int64N(int64(roundLength))), true)
			s.verify()
			kills++
			continue
		}
		s.round(roundLength, false)
		s.verify()
		rig.HTTP.CloseIdleConnections()
		series := scrape(v)
		for name := range slack {
			samples[name] = append(samples[name], series[name])
		}
	}
	if t.Logf("%d kills; work done: %v", kills, s.done); len(s.done) != len(soakScripts)+2 {
		t.Error("some work has never succeeded")
	}
	for name := range slack {
		expectFlat(t, name, samples[name], slack[name])
	}
}
