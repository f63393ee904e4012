package store

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A collection is due once this much was released, and on a large volume
	// one part in releasedDivisor of its data, since a run reads all metadata.
	leastReleased   = 4 << 20
	releasedDivisor = 200
	// It then waits for a pause of this length, unless the disk is full or the
	// garbage reaches both pressingReleased and a quarter of the data.
	quietFor         = 10 * time.Second
	pressingReleased = 4 << 30
	// Runs that nobody asked for take at most one part in so many of the time.
	restFactor   = 4
	retryAfter   = 10 * time.Minute
	lookInterval = quietFor / 5
)

// collector decides when garbage is collected.
type collector struct {
	turn     chan struct{} // holds a token while a collection runs
	wake     chan struct{}
	released atomic.Int64
	// recovered leaves collections to the user: what the recovery could not place looks like garbage.
	recovered atomic.Bool

	mu        sync.Mutex
	restUntil time.Time
	failure   error
}

func (c *collector) init(t totals) {
	c.turn, c.wake = make(chan struct{}, 1), make(chan struct{}, 1)
	if !t.closed { // a crash leaves chunks that no commit names
		t.released += leastReleased
	}
	c.recovered.Store(t.recovered)
	c.release(t.released)
}

// release notes that files stopped using bytes, which others may still use.
func (c *collector) release(bytes int64) {
	const most = 1 << 60 // clones of clones add up
	if bytes > 0 && (c.released.Load() > most || c.released.Add(min(bytes, most)) >= leastReleased) {
		notify(c.wake)
	}
}

func (c *collector) finish(released int64, took time.Duration, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if errors.Is(err, errPacksHeld) {
		return
	}
	if c.failure = err; err != nil {
		c.restUntil = time.Now().Add(max(retryAfter, restFactor*took))
		return
	}
	c.restUntil = time.Now().Add((restFactor - 1) * took)
	c.released.Add(-released)
}

func (c *collector) state() (resting bool, failure error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Now().Before(c.restUntil), c.failure
}

// collectionDue reports whether there is enough garbage, and whether it cannot wait.
func (v *Volume) collectionDue() (due, pressing bool) {
	released, data, full := v.collector.released.Load(), v.chunks.Counts().DataBytes, v.space.Full()
	due = v.writable() == nil && !v.collector.recovered.Load() && released >= leastReleased && (full || released >= data/releasedDivisor)
	return due, full || released >= max(pressingReleased, data/4)
}

// AwaitGarbage returns true when a collection that nobody asked for should run,
// and false once ctx is done. It sleeps while there is too little garbage.
func (v *Volume) AwaitGarbage(ctx context.Context) bool {
	for {
		select {
		case <-ctx.Done():
			return false
		case <-v.collector.wake:
		}
		if v.awaitPause(ctx) {
			notify(v.collector.wake) // to look again after it
			return true
		}
	}
}

// awaitPause returns true when a collection should start, and false if none is due.
func (v *Volume) awaitPause(ctx context.Context) bool {
	operations, quietSince := v.changes.operations.Load(), time.Now()
	for {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(lookInterval):
		}
		if latest := v.changes.operations.Load(); latest != operations {
			operations, quietSince = latest, time.Now()
		}
		due, pressing := v.collectionDue()
		if resting, _ := v.collector.state(); !due || (!resting && (pressing || time.Since(quietSince) >= quietFor) && !v.chunks.Held()) {
			return due
		}
	}
}
