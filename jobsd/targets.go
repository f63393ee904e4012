package jobsd

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

// workOnTargets returns nil when there are none left.
func (a *attempt) workOnTargets() error {
	who := a.objects.Account(a.snapshot().Owner)
	made, err := a.resume(who)
	if err != nil {
		return fatal{err}
	}
	for a.ctx.Err() == nil {
		r := a.snapshot()
		if err := cmp.Or(checkQueue(who, r.Queue, store.MayRead|store.MayWrite), checkQueue(who, r.Results, store.MayWrite)); err != nil {
			return err
		}
		t := task{attempt: a, who: who, steps: made.steps, resumed: r.Current != nil}
		if !t.resumed {
			switch err := a.begin(who, &r, made.targets); {
			case errors.Is(err, store.ErrPastEnd):
				return nil
			case errors.Is(err, store.ErrChanged): // someone else took that value
				continue
			case err != nil:
				return err
			}
		}
		if err := t.perform(made.work); err != nil {
			return err
		}
	}
	return a.ctx.Err()
}

func checkQueue(who store.Actor, queue store.Ino, want store.Access) error {
	if queue == 0 {
		return nil
	}
	attr, err := who.May(queue, want)
	if errors.Is(err, store.ErrStale) || (err == nil && attr.Links == 0) {
		return fatal{errors.New("a queue of the job was deleted")}
	} else if err != nil {
		return fatal{fmt.Errorf("a queue of the job cannot be used: %w", err)}
	}
	return nil
}

// begin takes the next target in hand, and records what it names now. A value
// leaves its queue in that same step.
func (a *attempt) begin(who store.Actor, r *record, list []string) error {
	var step store.Step
	var c current
	switch {
	case r.Queue != 0:
		next, err := a.volume.Peek(r.Queue, 0)
		if errors.Is(err, store.ErrStale) {
			return store.ErrChanged
		} else if err != nil {
			return err
		}
		c.URI, step.Take = next.Value, store.Taken{Queue: r.Queue, Seq: next.Seq}
	case r.Done < int64(len(list)):
		c.URI = []byte(list[r.Done])
	default:
		return store.ErrPastEnd
	}
	uri, found, err := a.resolve(who, c.URI, r.Queue != 0)
	if c.URI, c.Ino, c.Dir, c.Name = []byte(uri[:min(len(uri), objects.MaxURI)]), found.Ino, found.Dir, []byte(found.Name); err != nil {
		c.Ino, c.Failure = 0, shorten(err.Error())
	}
	return a.save(step, func(r *record) { r.Current = &c })
}

// resolve takes a URI or, from a queue, also the JSON of a notification or a query.
func (a *attempt) resolve(who store.Actor, target []byte, queued bool) (uri string, found objects.Found, err error) {
	if uri = string(target); queued && bytes.HasPrefix(target, []byte(`"`)) {
		uri, _ = cdmi.AsString(target)
	} else if queued && bytes.HasPrefix(target, []byte("{")) {
		return a.resolveReport(who, target)
	}
	found, err = a.objects.Resolve(who, uri)
	return uri, found, err
}

func (a *attempt) resolveReport(who store.Actor, report cdmi.Value) (uri string, found objects.Found, err error) {
	fields, _ := cdmi.AsObject(report)
	id, hasID := cdmi.AsString(fields["objectID"])
	parent, hasParent := cdmi.AsString(fields["parentURI"])
	name, hasName := cdmi.AsString(fields["objectName"])
	if hasParent && hasName && strings.HasSuffix(parent, "/") && name != "" {
		uri = parent + name
		// Both must fit: the name may have passed to another file, and the file may have other names.
		if found, err = a.objects.Resolve(who, uri); hasID && err == nil && !strings.EqualFold(id, string(a.objects.ID(found.Ino))) {
			err = errors.New("the name has passed to another file")
		}
		return uri, found, err
	} else if !hasID {
		return string(report), found, errors.New("it has neither an objectID, nor a parentURI and an objectName")
	}
	found, err = a.objects.ByID(who, id)
	return cdmi.IDPrefix + id, found, err
}

// perform does the target in hand. Its result is enqueued in the step that lets go of it.
func (t *task) perform(run work) error {
	c := t.snapshot().Current
	if c.Ino != 0 {
		if err := run(t); err != nil && !errors.Is(err, errStepFailed) {
			return err
		}
	}
	r := t.snapshot()
	c, last := r.Current, complete
	if t.failure = nil; cmp.Or(c.Failure, t.pending.Failure) != "" {
		t.failure = errors.New(cmp.Or(c.Failure, t.pending.Failure))
		last = failed
	}
	var step store.Step
	if t.outcome = t.report; r.Results != 0 {
		step.Put = []store.Put{t.result(&r, c, last, t.failure, t.listed...)}
	}
	err := t.save(step, func(r *record) {
		r.Done, r.Current, r.Objects = r.Done+1, nil, r.Objects+t.objectCount.Load()
		if t.failure == nil {
			return
		}
		if r.Failed++; len(r.Failures) < mostNamedFailures {
			r.Failures = append(r.Failures[:len(r.Failures):len(r.Failures)], shorten(fmt.Sprintf("%s: %v", strconv.Quote(string(c.URI)), t.failure)))
		}
	})
	if err == nil {
		t.objectCount.Store(0)
		t.shareBits.Store(0)
	}
	return err
}

// targetResult is one value of a results queue.
type targetResult struct {
	Target   string        `json:"target"`
	ObjectID cdmi.ObjectID `json:"objectID,omitempty"`
	Status   status        `json:"status"`
	Error    string        `json:"error,omitempty"`
	Failures []string      `json:"failures,omitempty"`
	Result   cdmi.Value    `json:"result,omitempty"`
	Job      cdmi.ObjectID `json:"job"`
}

func (j *job) result(r *record, c *current, last status, failure error, within ...string) store.Put {
	result := targetResult{Target: string(c.URI), Status: last, Failures: within, Job: j.objects.ID(j.ino)}
	if c.Ino != 0 {
		result.ObjectID = j.objects.ID(c.Ino)
	}
	if failure != nil {
		result.Error = failure.Error()
	} else if last == complete {
		result.Result = j.outcome
	}
	return store.Put{Queue: r.Results, Value: cdmi.Encode(result), Type: objects.JSONValue}
}

// abandoned returns the result for a target in hand that has left its queue, and must not vanish.
func (j *job) abandoned(last status) []store.Put {
	if r := j.snapshot(); r.Current != nil && r.Results != 0 && r.Queue != 0 {
		return []store.Put{j.result(&r, r.Current, last, nil)}
	}
	return nil
}
