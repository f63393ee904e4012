package jobsd

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

const (
	// unaskedStays is how long work that nobody asked for can be seen after its end.
	unaskedStays = 5
	lookEvery    = 100 * time.Millisecond
)

func (d *Daemon) collectWhenDue() {
	for d.volume.AwaitGarbage(d.ctx) {
		if _, err := d.collect(d.ctx, false, unaskedStays, func(store.Progress) {}); err != nil && d.ctx.Err() == nil {
			d.log.Error("garbage could not be collected", "cause", err)
			d.rest(10 * time.Minute) // such as after a cancellation
		}
	}
}

func (d *Daemon) rest(length time.Duration) {
	select {
	case <-d.ctx.Done():
	case <-time.After(length):
	}
}

// deleteWhenExpired deletes what a lock asks for, with the rights of the user who asked.
func (d *Daemon) deleteWhenExpired() {
	for d.ctx.Err() == nil {
		ino, by, err := d.volume.AwaitExpired(d.ctx)
		var j *job
		if err == nil {
			j, err = d.startSystemJob(systemJob{action: deleteAction, target: ino, owner: by, stays: unaskedStays})
		}
		if err == nil {
			err = j.await(d.ctx, func(store.Progress) {})
		}
		if err != nil && d.ctx.Err() == nil {
			d.log.Error("an autodelete failed, and is tried again in a day", "inode", ino, "cause", err)
			d.rest(time.Second)
		}
	}
}

// Collect runs a thorough collection as a job, and waits for it. The job is canceled when ctx is done.
func (d *Daemon) Collect(ctx context.Context, progress func(store.Progress)) (store.Collected, error) {
	return d.collect(ctx, true, 0, progress)
}

func (d *Daemon) collect(ctx context.Context, thorough bool, stays int, progress func(store.Progress)) (store.Collected, error) {
	j, err := d.startSystemJob(systemJob{action: gcAction, params: cdmi.Metadata{"thorough": cdmi.Encode(thorough)}, owner: d.admin, stays: stays})
	if err != nil { // a full disk has no room for the job's file, and needs the work most
		return d.volume.Collect(ctx, thorough, progress)
	}
	var report gcReport
	if err = j.await(ctx, progress); err == nil {
		err = json.Unmarshal(j.outcome, &report)
	}
	return store.Collected(report), err
}

// Scrub runs a scrub as a job, and waits for it as Collect does. Damage is no error.
func (d *Daemon) Scrub(ctx context.Context, top store.Ino, rate int64, progress func(store.Progress), found func(store.Problem)) (Scrubbed, error) {
	j, err := d.startSystemJob(systemJob{action: scrubAction, params: cdmi.Metadata{"rate": cdmi.Encode(rate)}, target: top, owner: d.admin, found: found})
	var report Scrubbed
	if err != nil {
		return report, err
	}
	err = j.await(ctx, progress)
	if ctx.Err() == nil && json.Unmarshal(j.outcome, &report) == nil {
		return report, nil
	}
	return report, err
}

// await returns when a system job has ended, and cancels it when ctx is done.
func (j *job) await(ctx context.Context, progress func(store.Progress)) error {
	for over := false; !over; {
		select {
		case <-j.ended:
			over = true
		case <-ctx.Done():
			if j.ctx.Err() == nil {
				_ = j.want(cancel) // it may have ended
			}
			return ctx.Err()
		case <-time.After(lookEvery):
			if p := j.progress.Load(); p != nil {
				progress(*p)
			}
			r := j.snapshot()
			over = r.Status.ended()
		}
	}
	if r := j.snapshot(); r.Status != complete {
		return cmp.Or(j.failure, errors.New("the job did not complete: "+r.describe()))
	}
	return nil
}

// systemJob is work of the daemon's own.
type systemJob struct {
	action string
	params cdmi.Metadata
	target store.Ino // zero for none
	owner  store.Owner
	stays  int
	found  func(store.Problem)
}

// startSystemJob shows the work in the global container.
func (d *Daemon) startSystemJob(s systemJob) (*job, error) {
	value := map[fieldName]cdmi.Value{actionField: cdmi.Encode(s.action), autodeleteField: cdmi.Encode(strconv.Itoa(s.stays))}
	if s.params != nil {
		value[paramsField] = cdmi.Encode(s.params)
	}
	if s.target != 0 {
		value[targetField] = cdmi.Encode([]string{cdmi.IDPrefix + string(d.objects.ID(s.target))})
	}
	who, kind := d.volume.As(s.owner), s.action[strings.LastIndexAny(s.action, "._")+1:]
	name := fmt.Sprintf("system-%s-%s-%d", kind, time.Now().UTC().Format("20060102T150405Z"), d.volume.NextIno())
	// It gets its name last, so that a crash never leaves a file that is no job.
	attr, err := who.CreateNameless(store.Jobs, store.Spec{Mode: store.TypeRegular | 0o644, Inline: string(cdmi.Encode(value)) + "\n"})
	if err != nil {
		return nil, err
	}
	defer d.volume.Forget(attr.Ino)
	r, err := d.promote(s.owner, attr, start, true)
	if err == nil {
		_, err = who.Link(attr.Ino, store.Jobs, name)
	}
	if err != nil {
		return nil, err
	}
	return d.launch(attr.Ino, r, s.found), nil
}
