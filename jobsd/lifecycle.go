package jobsd

import (
	"context"
	"errors"
	"fmt"
	"time"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

// errOver ends a job's goroutine.
var errOver = errors.New("the job is over")

// fatal is a reason why a job cannot go on with any target.
type fatal struct{ error }

func (j *job) run() {
	defer j.volume.Watch(j.ino, j.disturb)()
	defer j.disturb()
	defer func() {
		if j.ctx.Err() == nil {
			j.leaveHost()
		}
	}()
	for j.ctx.Err() == nil {
		a, retired := j.nextAttempt()
		if retired {
			return
		}
		switch err := a.endIfFatal(a.advance()); {
		case err == nil || errors.Is(err, context.Canceled):
		case errors.Is(err, errOver) || errors.Is(err, errRetired):
			return
		case errors.Is(err, store.ErrStale) && !isOutage(err):
			return
		default:
			_ = a.backOff(err) // interrupted or not, the next attempt looks at everything again
		}
	}
}

// endIfFatal ends the job in Error if err says so, unless an interruption or an outage is behind that.
func (a *attempt) endIfFatal(err error) error {
	var cause fatal
	switch {
	case !errors.As(err, &cause):
		return err
	case a.ctx.Err() != nil:
		return a.ctx.Err()
	case isOutage(cause.error):
		return cause.error
	}
	return a.finish(failed+status(": "+shorten(cause.Error())), "")
}

// advance does what the job's state asks, until that is done or the attempt is interrupted.
func (a *attempt) advance() error {
	r := a.snapshot()
	file, err := a.volume.Attr(a.ino)
	switch {
	case err != nil:
		return err
	case r.Status.ended():
		a.acknowledge()
		return a.autodelete(&r, file)
	case file.Links == 0:
		return a.finish(canceled, "Its file was deleted")
	case file.UID != r.Owner.UID:
		return fatal{errors.New("the owner of the job's file changed")}
	case r.State == cancel:
		return a.finish(canceled, "")
	case r.Hosted:
		return a.attend(r.State == pause)
	case r.State == pause:
		waiting := idle
		if r.Started.IsZero() {
			waiting = pending
		}
		if err := a.show(waiting, "Paused"); err != nil {
			return err
		}
		<-a.ctx.Done()
		return nil
	case time.Until(r.Schedule) > 0:
		if err := a.show(pending, "Scheduled for "+cdmi.FormatTime(r.Schedule)); err != nil {
			return err
		}
		return a.sleepUntil(r.Schedule)
	}
	if err := a.workInSlot(r.Owner.UID, weight(file.Size)); err != nil {
		return err
	}
	if r = a.snapshot(); r.Queue != 0 {
		return a.awaitTargets(r.Queue)
	} else if r.Failed > 0 {
		return a.finish(failed+status(fmt.Sprintf(": %d of %d targets failed", r.Failed, r.Done)), "")
	}
	return a.finish(complete, "")
}

func (a *attempt) workInSlot(uid uint32, size int64) error {
	release := a.slots.tryAcquire(uid, size)
	if release == nil {
		err := a.show(pending, "Waiting for other jobs")
		if err != nil {
			return err
		}
		release, err = a.slots.acquire(a.ctx, uid, size)
		if err != nil {
			return err
		}
	}
	defer release()
	if err := a.show(processing, ""); err != nil {
		return err
	}
	return a.workOnTargets()
}

func (a *attempt) awaitTargets(queue store.Ino) error {
	defer a.volume.Watch(queue, a.disturb)()
	attr, err := a.volume.Attr(queue)
	if isOutage(err) {
		return err
	}
	if err != nil || attr.Links == 0 || attr.Size > 0 {
		return nil // the next attempt deals with it
	}
	if err := a.show(idle, "Waiting for targets"); err != nil {
		return err
	}
	<-a.ctx.Done()
	return nil
}

// finish makes the job's work durable before its last status says that it is done.
func (a *attempt) finish(last status, detail string) error {
	defer a.acknowledge()
	a.leaveHost()
	abandoned, err := a.abandoned(last)
	if err != nil {
		return err
	}
	if err := a.volume.DropFields(a.ino, scratchFields); err != nil {
		return err
	}
	if err := a.volume.Commit(); err != nil {
		return err
	}
	end := func(r *record) {
		a.addProgress(r)
		r.end(last, detail)
	}
	err = a.save(store.Step{Put: abandoned}, end)
	if errors.Is(err, store.ErrNoSpace) {
		err = a.save(store.Step{}, end)
	}
	if err != nil {
		return err
	}
	a.countEnd(last)
	return a.volume.Commit()
}

func (a *attempt) autodelete(r *record, file store.Attr) error {
	if !r.deletesItself() || file.Links == 0 {
		return errOver
	}
	if err := a.sleepUntil(r.Ended.Add(time.Duration(*r.Keep) * time.Second)); err != nil {
		return err
	}
	who := a.objects.Account(r.Owner)
	place, err := who.Locate(a.ino)
	if err == nil && file.UID == r.Owner.UID {
		err = who.Remove(place.Dir, store.Entry{Name: place.Name, Ino: a.ino})
	}
	if isOutage(err) {
		return err
	}
	if err != nil || file.UID != r.Owner.UID { // it is not the job's to delete any more
		return a.save(store.Step{}, func(r *record) { r.Keep = nil })
	}
	return nil
}
