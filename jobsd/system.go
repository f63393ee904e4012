package jobsd

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"cdmifs/store"
)

const (
	// unaskedStays is how long a collection that nobody asked for can be seen after its end.
	unaskedStays = 5
	lookEvery    = 100 * time.Millisecond
)

func (d *Daemon) collectWhenDue() {
	for d.volume.AwaitGarbage(d.ctx) {
		if _, err := d.collect(d.ctx, false, unaskedStays, func(store.Progress) {}); err != nil && d.ctx.Err() == nil {
			d.log.Error("garbage could not be collected", "cause", err)
			select { // such as after a cancellation
			case <-d.ctx.Done():
			case <-time.After(10 * time.Minute):
			}
		}
	}
}

// Collect runs a thorough collection as a job, and waits for it. The job is canceled when ctx is done.
func (d *Daemon) Collect(ctx context.Context, progress func(store.Progress)) (store.Collected, error) {
	return d.collect(ctx, true, 0, progress)
}

func (d *Daemon) collect(ctx context.Context, thorough bool, stays int, progress func(store.Progress)) (store.Collected, error) {
	j, err := d.startSystemJob("gc", fmt.Appendf(nil, `{%q:%q,%q:{"thorough":"%t"},%q:"%d"}`+"\n",
		actionField, gcAction, paramsField, thorough, autodeleteField, stays))
	if err != nil { // a full disk has no room for the job's file, and needs the work most
		return d.volume.Collect(ctx, thorough, progress)
	}
	for over := false; !over; {
		select {
		case <-j.ended:
			over = true
		case <-ctx.Done():
			if d.ctx.Err() == nil {
				_ = j.want(cancel) // it may have ended
			}
			return store.Collected{}, ctx.Err()
		case <-time.After(lookEvery):
			if p := j.progress.Load(); p != nil {
				progress(*p)
			}
		}
	}
	var report gcReport
	if r := j.snapshot(); r.Status != complete {
		return store.Collected{}, cmp.Or(j.failure, errors.New("the job did not complete: "+r.describe()))
	}
	err = json.Unmarshal(j.outcome, &report)
	return store.Collected(report), err
}

// startSystemJob shows work of the daemon's own in the global container.
func (d *Daemon) startSystemJob(kind string, value []byte) (*job, error) {
	who := d.volume.As(d.admin)
	name := fmt.Sprintf("system-%s-%s-%d", kind, time.Now().UTC().Format("20060102T150405Z"), d.volume.NextIno())
	// It gets its name last, so that a crash never leaves a file that is no job.
	attr, err := who.CreateNameless(store.Jobs, store.Spec{Mode: store.TypeRegular | 0o644})
	if err != nil {
		return nil, err
	}
	defer d.volume.Forget(attr.Ino)
	file, err := who.OpenFile(attr.Ino, true)
	if err != nil {
		return nil, err
	}
	_, err = file.WriteAt(value, 0, 0)
	if file.Close(); err != nil {
		return nil, err
	}
	r, err := d.promote(d.admin, attr, start, true)
	if err == nil {
		_, err = who.Link(attr.Ino, store.Jobs, name)
	}
	if err != nil {
		return nil, err
	}
	return d.launch(attr.Ino, r), nil
}
