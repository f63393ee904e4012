package store

import (
	"context"
	"errors"
	"sync"
	"time"
)

// postponed holds work that an outage interrupted, and that must be done though its caller has been answered.
// The zero value is ready for use.
type postponed struct {
	// running is held while the work is done, so that it is done in order and once.
	running sync.Mutex

	mu   sync.Mutex
	work []func(context.Context) error
	wake chan struct{}
}

// add queues work, which is called until it returns nil. It logs by itself any failure that it gives up on.
func (p *postponed) add(work func(context.Context) error) {
	p.mu.Lock()
	p.work = append(p.work, work)
	p.mu.Unlock()
	notify(p.added())
}

func (p *postponed) added() chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.wake == nil {
		p.wake = make(chan struct{}, 1)
	}
	return p.wake
}

func (p *postponed) oldest() func(context.Context) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.work) == 0 {
		return nil
	}
	return p.work[0]
}

// finish returns nil once no work is left.
func (p *postponed) finish(ctx context.Context) error {
	p.running.Lock()
	defer p.running.Unlock()
	for work := p.oldest(); work != nil; work = p.oldest() {
		if err := work(ctx); err != nil {
			return err
		}
		p.mu.Lock()
		p.work[0] = nil
		p.work = p.work[1:]
		p.mu.Unlock()
	}
	return nil
}

// retryPostponed does the postponed work as soon as the servers are back. It sleeps while there is none.
func (v *Volume) retryPostponed(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-v.postponed.added():
		}
		for v.postponed.finish(ctx) != nil {
			select {
			case <-ctx.Done():
				return
			case <-time.After(time.Second):
			}
		}
	}
}

// finishPostponed gives the work its last try before a close. Only an intent is taken up at the next opening.
func (v *Volume) finishPostponed() {
	if err := v.postponed.finish(context.Background()); err != nil {
		v.log.Error("work that an outage interrupted is left unfinished", "cause", err)
	}
}

// nowOrAfterOutage does work as postponed.add describes it, and postpones it only if the first try is cut short.
func (v *Volume) nowOrAfterOutage(ctx context.Context, work func(context.Context) error) {
	if work(ctx) != nil {
		v.postponed.add(work)
	}
}

// mustRetry reports whether postponed work was cut short by an outage or by ctx, and so has to be kept.
func mustRetry(ctx context.Context, err error) bool {
	return err != nil && (errors.Is(err, ErrUnreachable) || ctx.Err() != nil)
}
