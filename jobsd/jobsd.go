// Package jobsd runs CDMI jobs: files whose value says what to do, and whose
// metadata steers and reports it. A job has its owner's rights and no more. Its
// progress is committed with its effects, so after any crash it goes on where it
// was, skips no target, and enqueues each result once.
package jobsd

import (
	"context"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"cdmifs/internal/objects"
	"cdmifs/store"
)

const (
	// mostJobs bounds those that are unfinished, or wait to delete themselves.
	mostJobs = 10_000
	// assuredJobs is how many each user may have even so.
	assuredJobs = 16
	// parsingWeight bounds the weight of the values that are being checked at once.
	parsingWeight = 32
)

// Daemon runs the jobs of one volume. It implements objects.Keeper.
type Daemon struct {
	// Host is set before Start.
	Host Host

	objects *objects.Service
	volume  *store.Volume
	log     *slog.Logger
	// admin is the daemon's own user, who beside root may act on the whole volume.
	admin store.Owner
	slots *slotPool

	// steering keeps two changes to one job's state apart, and parsing bounds their memory.
	steering [64]sync.Mutex
	parsing  *semaphore.Weighted

	mu       sync.Mutex
	live     map[store.Ino]*job
	outcomes Tally
	// unresumed holds the inodes that were enlisted at the start and have not been read yet.
	unresumed map[store.Ino]bool

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
}

// New returns a daemon that reports on jobs, and resumes none until Start.
func New(view *objects.Service, log *slog.Logger) *Daemon {
	d := &Daemon{
		objects: view, volume: view.Volume, log: log, admin: store.Owner{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())},
		slots: newSlotPool(), parsing: semaphore.NewWeighted(parsingWeight), live: map[store.Ino]*job{},
		unresumed: map[store.Ino]bool{},
	}
	d.ctx, d.stop = context.WithCancel(context.Background())
	return d
}

// Start resumes the jobs among the enlisted inodes, and begins the work that nobody asks for.
func (d *Daemon) Start(enlisted []store.Ino) {
	d.resumeAll(enlisted)
	d.running.Go(d.collectWhenDue)
	d.running.Go(d.deleteWhenExpired)
}

// Stop interrupts every job. They go on at the next start.
func (d *Daemon) Stop() {
	d.mu.Lock()
	d.stop()
	d.mu.Unlock()
	d.running.Wait()
}

// launch runs a job. Found, if given, hears of the damage that it finds.
func (d *Daemon) launch(ino store.Ino, r *record, found func(store.Problem)) *job {
	j := &job{Daemon: d, found: found, ino: ino, record: *r, heard: make(chan struct{}), ended: make(chan struct{}), interrupt: func() {}}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() != nil {
		close(j.ended)
		return j
	}
	d.live[ino] = j
	d.running.Go(func() {
		j.run()
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.live[ino] == j {
			delete(d.live, ino)
		}
		close(j.ended)
	})
	return j
}

func (d *Daemon) find(ino store.Ino) *job {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.live[ino]
}

func (d *Daemon) steeringLock(ino store.Ino) *sync.Mutex {
	return &d.steering[int(ino)%len(d.steering)]
}

// isCrowded reports whether a user may start no more jobs.
func (d *Daemon) isCrowded(uid uint32) bool {
	d.mu.Lock()
	if len(d.live) < mostJobs {
		d.mu.Unlock()
		return false
	}
	live := slices.Collect(maps.Values(d.live))
	d.mu.Unlock()
	owned := 0
	for _, j := range live {
		if j.snapshot().Owner.UID == uid {
			owned++
		}
	}
	return owned >= assuredJobs
}
