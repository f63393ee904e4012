// Package outage rides out the faults of a server. A call is repeated, ever more slowly, until the server has failed for a
// set time. After that calls fail at their first fault, until one gets through.
package outage

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"
)

// ErrUnreachable means that nothing is lost, and that the same call may work later.
var ErrUnreachable = errors.New("cannot be used for now")

// Watch follows one server. Its exported fields are set before it is used.
type Watch struct {
	// What names the server in errors.
	What     string
	Patience time.Duration
	Log      *slog.Logger

	mu            sync.Mutex
	since, latest time.Time // of the present faults
	cause         error
	told          bool
}

// MostSilence bounds Silence.
const MostSilence = 30 * time.Second

// Silence is how long a server may say nothing before an attempt is given up.
func (w *Watch) Silence() time.Duration { return min(max(w.Patience/2, 5*time.Second), MostSilence) }

// Note records how an attempt went.
func (w *Watch) Note(fault error) {
	const tellAfter = 5 * time.Second
	w.mu.Lock()
	defer w.mu.Unlock()
	if fault == nil {
		if w.told {
			w.Log.Info("a back end works again", "server", w.What)
		}
		w.since, w.cause, w.told = time.Time{}, nil, false
		return
	}
	if w.cause == nil || time.Since(w.latest) > w.Patience+w.Silence() {
		w.since = time.Now()
	}
	if w.latest, w.cause = time.Now(), fault; !w.told && time.Since(w.since) > tellAfter {
		w.told = true
		w.Log.Error("a back end fails, and is tried again", "server", w.What, "cause", fault)
	}
}

// Failure returns the latest fault and how long there have been only faults, or nil.
func (w *Watch) Failure() (lasted time.Duration, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.cause == nil {
		return 0, nil
	}
	return time.Since(w.since), w.unreachable(w.cause)
}

// The cause is only told: it must not pass for damage, or for a fault of the local disk.
func (w *Watch) unreachable(cause error) error {
	return fmt.Errorf("%s %w: %s", w.What, ErrUnreachable, cause.Error())
}

// Pause is the wait after so many faults in a row.
func Pause(faults int) time.Duration {
	longest := min(2*time.Second, 20*time.Millisecond<<min(faults, 10))
	return longest/2 + rand.N(longest/2)
}

// Do repeats an attempt while passing says that its fault may pass. Any other error is an answer, and is returned.
func (w *Watch) Do(ctx context.Context, attempt func() error, passing func(error) bool) error {
	for began, faults := time.Now(), 0; ; faults++ {
		err := attempt()
		if ctx.Err() != nil && err != nil {
			return w.unreachable(ctx.Err())
		} else if err == nil || !passing(err) {
			w.Note(nil)
			return err
		}
		w.Note(err)
		if lasted, _ := w.Failure(); max(lasted, time.Since(began)) >= w.Patience {
			return w.unreachable(err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(Pause(faults)):
		}
	}
}
