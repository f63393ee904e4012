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
	// It then waits for a pause of quietFor, but no longer than maxDelay. Garbage that is
	// one part in plentyDivisor of the data waits only for shortDelay.
	quietFor      = 10 * time.Second
	maxDelay      = time.Minute
	shortDelay    = 15 * time.Second
	plentyDivisor = 20
	// It does not wait once the garbage is both pressingReleased and a quarter of the data,
	// or once the free space is below lowSpace or below lowSpaceFactor times the garbage.
	pressingReleased = 4 << 30
	lowSpace         = 64 << 20
	lowSpaceFactor   = 4
	// Runs that nobody asked for take at most one part in so many of the time.
	restFactor   = 4
	retryAfter   = 10 * time.Minute
	lookInterval = time.Second
	// maxClosingRun bounds the collection at an unmount, unless there is plenty of garbage.
	maxClosingRun = 30 * time.Second
	// chunkOverhead stands for the frame's header and table, which a tiny chunk may have to itself.
	chunkOverhead = 64
)

// collector decides when garbage is collected.
type collector struct {
	turn chan struct{} // holds a token while a collection runs
	wake chan struct{}
	// released estimates the garbage that no collection has looked at, and sinceThorough that which no
	// thorough one has. Other runs leave garbage in packs that have little of it.
	released      atomic.Int64
	sinceThorough atomic.Int64
	// recovered leaves collections to the user: what the recovery could not place looks like garbage.
	recovered atomic.Bool

	mu        sync.Mutex
	restUntil time.Time
	failure   error
	// rescuing is closed when the collection that writers wait for has ended. It is nil if there is none.
	rescuing chan struct{}
	// rescueRestUntil follows a rescue that has failed, so that not every write waits for another.
	rescueRestUntil time.Time
	// compactionRestUntil is when a rescue may again start only to compact the metadata.
	compactionRestUntil time.Time
}

func (c *collector) init(t totals) {
	c.turn = make(chan struct{}, 1)
	c.wake = make(chan struct{}, 1)
	if !t.closed { // a crash leaves chunks that no commit names
		t.released += leastReleased
	}
	c.recovered.Store(t.recovered)
	c.released.Store(t.released)
	c.sinceThorough.Store(leastReleased) // what earlier runs left is not recorded
	notify(c.wake)
}

// release notes that files stopped using bytes, which others may still use.
func (c *collector) release(bytes int64) {
	if bytes <= 0 {
		return
	}
	addCapped(&c.sinceThorough, bytes)
	if addCapped(&c.released, bytes) >= leastReleased {
		notify(c.wake)
	}
}

// addCapped keeps an estimate from overflowing, which clones of clones could make it do.
func addCapped(estimate *atomic.Int64, bytes int64) int64 {
	const limit = 1 << 60
	if sum := estimate.Load(); sum > limit {
		return sum
	}
	return estimate.Add(min(bytes, limit) + chunkOverhead)
}

// finish records how a run has ended, and the estimate of garbage that it has dealt with.
func (c *collector) finish(released int64, took time.Duration, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case errors.Is(err, errPacksHeld):
	case errors.Is(err, ErrUnreachable): // status shows the outage itself
		c.restUntil = time.Now().Add(quietFor)
	case err != nil:
		c.failure = err
		c.restUntil = time.Now().Add(max(retryAfter, restFactor*took))
	default:
		c.failure = nil
		c.restUntil = time.Now().Add((restFactor - 1) * took)
		c.released.Add(-released)
	}
}

func (c *collector) state() (resting bool, failure error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Now().Before(c.restUntil), c.failure
}

// urgency says how long garbage can wait for a collection.
type urgency uint8

const (
	notDue urgency = iota
	due
	plenty
	pressing
)

// pendingGarbage estimates the bytes, before compression, that await a collection.
func (v *Volume) pendingGarbage() int64 {
	counts := v.chunks.Counts()
	return min(v.collector.released.Load(), max(counts.PackBytes, counts.DataBytes))
}

// mayCollectUnasked reports whether the volume may start a collection by itself.
func (v *Volume) mayCollectUnasked() bool {
	return v.writable() == nil && !v.collector.recovered.Load()
}

func (v *Volume) garbageUrgency() urgency {
	released := v.collector.released.Load()
	if released < leastReleased || !v.mayCollectUnasked() {
		return notDue
	}
	data := v.chunks.Counts().DataBytes
	switch {
	case v.isShortOfSpace(), released >= max(pressingReleased, data/4):
		return pressing
	case released >= data/plentyDivisor:
		return plenty
	case released >= data/releasedDivisor:
		return due
	}
	return notDue
}

// isShortOfSpace reports whether writers will soon need the space that the garbage takes.
func (v *Volume) isShortOfSpace() bool {
	if v.bucket != nil { // its garbage is not on this disk
		return false
	}
	free, err := v.space.Available()
	return err == nil && free < max(lowSpace, lowSpaceFactor*v.pendingGarbage())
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
	operations := v.changes.operations.Load()
	dueSince := time.Now()
	quietSince := dueSince
	for {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(lookInterval):
		}
		if latest := v.changes.operations.Load(); latest != operations {
			operations = latest
			quietSince = time.Now()
		}
		level := v.garbageUrgency()
		if level == notDue {
			return false
		}
		if time.Since(quietSince) < quietFor && time.Since(dueSince) < level.delay() {
			continue
		}
		resting, _ := v.collector.state()
		if !resting && len(v.collector.turn) == 0 && !v.chunks.Held() && v.checkPlace() == nil {
			return true
		}
	}
}

// delay is how long a collection waits for a pause.
func (u urgency) delay() time.Duration {
	switch u {
	case pressing:
		return 0
	case plenty:
		return shortDelay
	default:
		return maxDelay
	}
}

// CollectIfDue runs the collection that a volume which is about to be closed would otherwise miss, and one that is
// mounted only for each backup would always miss. It first makes everything durable. It runs to its end only if
// there is plenty of garbage, and whatever it leaves stays due. No other call may be under way, and only Close may follow.
func (v *Volume) CollectIfDue(ctx context.Context) error {
	if !v.mayCollectUnasked() || v.outageNow() != nil || v.checkPlace() != nil || v.chunks.Held() {
		return nil
	}
	v.stopBackground() // it makes and ends orphans too
	v.forgetAll()
	if err := v.storeFiles(everyFile); err != nil {
		return err
	}
	level := v.garbageUrgency()
	if level == notDue {
		return nil
	}
	if err := v.commit(); err != nil {
		return err
	}
	if level == due {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, maxClosingRun)
		defer cancel()
	}
	_, err := v.Collect(ctx, false, nil)
	if ctx.Err() != nil {
		return nil
	}
	return err
}
