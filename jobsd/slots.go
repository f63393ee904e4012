package jobsd

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"
)

const (
	// Jobs at work share these slots. Each takes two, and one more for each MiB of its value.
	sharedSlots = 28
	minWeight   = 2
	// ownTurns is how many jobs of the least weight each user may have at work when the shared slots are taken.
	ownTurns = 2
)

func weight(valueBytes int64) int64 { return minWeight + valueBytes>>20 }

// slotPool bounds the jobs at work. A job may take days, so no user's first jobs wait for those of others.
type slotPool struct {
	shared *semaphore.Weighted

	mu sync.Mutex
	// own has a semaphore for each UID that has run a job.
	own map[uint32]chan struct{}
}

func newSlotPool() *slotPool {
	return &slotPool{shared: semaphore.NewWeighted(sharedSlots), own: map[uint32]chan struct{}{}}
}

// turnsOf returns nil, on which nothing can be sent, for a job that is too heavy for a turn of its user's own.
func (p *slotPool) turnsOf(uid uint32, weight int64) chan struct{} {
	if weight > minWeight {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.own[uid] == nil {
		p.own[uid] = make(chan struct{}, ownTurns)
	}
	return p.own[uid]
}

// tryAcquire returns nil if the job would have to wait.
func (p *slotPool) tryAcquire(uid uint32, weight int64) (release func()) {
	if p.shared.TryAcquire(weight) {
		return func() { p.shared.Release(weight) }
	}
	turns := p.turnsOf(uid, weight)
	select {
	case turns <- struct{}{}:
		return func() { <-turns }
	default:
		return nil
	}
}

// acquire waits for shared slots or a turn of the user's own, whichever comes first.
func (p *slotPool) acquire(ctx context.Context, uid uint32, weight int64) (release func(), err error) {
	ctx, stopWaiting := context.WithCancel(ctx)
	defer stopWaiting()
	granted := make(chan error, 1)
	go func() { granted <- p.shared.Acquire(ctx, weight) }()

	turns := p.turnsOf(uid, weight)
	select {
	case err := <-granted:
		if err != nil {
			return nil, err
		}
		return func() { p.shared.Release(weight) }, nil
	case turns <- struct{}{}:
		stopWaiting()
		if err := <-granted; err == nil { // Both came at once.
			p.shared.Release(weight)
		}
		return func() { <-turns }, nil
	}
}
