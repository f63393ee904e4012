package jobsd

import (
	"errors"
	"fmt"
	"time"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

// patience is how long a change of state waits for the job to act on it. It must
// not wait for ever: the job may be waiting for a kernel lock that the caller holds.
const patience = time.Second

// refusal is a reason that the user can put right. It is EINVAL, and is kept for the detailed status.
type refusal struct{ error }

func (refusal) Is(target error) bool { return target == store.ErrInvalid }

// Set implements objects.Keeper.
func (d *Daemon) Set(who store.Owner, object store.Attr, item string, value []byte) error {
	if item == "cdmi_job_container_actions" {
		return d.setContainerActions(who, object, value)
	} else if item != "cdmi_job_state" {
		return nil // the system's own
	}
	owner, err := objects.OwnerFor(who, object)
	if err != nil {
		return err
	}
	if err := d.setState(owner, object, value); err != nil {
		return err
	}
	return d.objects.Commit()
}

// setState acts on a value of cdmi_job_state, or on its removal if the value is nil.
func (d *Daemon) setState(owner store.Owner, object store.Attr, value []byte) error {
	steering := d.steeringLock(object.Ino)
	steering.Lock()
	defer steering.Unlock()
	err := d.ensureResumed(object.Ino)
	if err != nil {
		return err
	}
	if value == nil {
		err = d.demote(object.Ino)
	} else {
		err = d.steer(owner, object, cdmi.Word(value))
	}
	if errors.As(err, new(refusal)) {
		_ = d.volume.Apply(withField(object.Ino, refusalField, []byte(shorten(err.Error())))) // the errno still tells
	}
	return err
}

// Check implements objects.Keeper.
func (d *Daemon) Check(p *objects.Proposal) error {
	owner, err := objects.OwnerFor(p.Who, p.Object)
	setting := p.Items[0] // a file and a container each have one
	if err != nil || setting.Value == nil {
		return err
	} else if p.Object.Mode.IsDir() {
		_, err := parseActions(&p.Object, setting.Value)
		return err
	}
	r, err := d.load(p.Object.Ino)
	if err != nil {
		return err
	}
	if _, err := nextState(r, cdmi.Word(setting.Value)); r != nil || err != nil {
		return err
	}
	value, err := d.volume.Attr(p.Value)
	if err == nil {
		_, _, err = d.firstRecord(&planner{who: d.objects.Account(owner), home: p.Dir}, value)
	}
	return err
}

// nextState reads what is wanted of a job, or of a file that is none yet.
func nextState(r *record, word string) (state, error) {
	wanted, ok := cdmi.Choose(word, start, pause, cancel)
	if !ok {
		return "", refusal{fmt.Errorf("unknown cdmi_job_state %.40q; the choices are %s", word, join(objects.JobStates))}
	} else if r != nil && r.Status.ended() && wanted == start {
		return "", refusal{errors.New("the job has ended; to run it again, remove cdmi_job_state and then set it")}
	}
	return wanted, nil
}

func withField(ino store.Ino, name store.FieldName, value []byte) *store.Step {
	return &store.Step{Ino: ino, Fields: map[store.FieldName][]byte{name: value}}
}

func (d *Daemon) steer(owner store.Owner, object store.Attr, word string) error {
	j := d.find(object.Ino)
	r := j.liveRecord() // a job can be paused or canceled while the database is away
	if r == nil {
		stored, err := d.load(object.Ino)
		if err != nil {
			return err
		}
		r = stored
	}
	wanted, err := nextState(r, word)
	switch {
	case err != nil:
		return err
	case r == nil:
		if r, err = d.promote(owner, object, wanted, false); err == nil {
			j = d.launch(object.Ino, r, nil)
		}
	case r.Status.ended(): // it won the race
		return nil
	case j == nil:
		return errors.New("the job has stopped after a fault; see the log")
	default:
		err = j.want(wanted)
	}
	if err == nil {
		j.awaitHeard()
	}
	return err
}

// firstRecord checks a value that is to be a job's. It returns the file's attributes as they were when it was read.
func (d *Daemon) firstRecord(p *planner, file store.Attr) (r record, read store.Attr, err error) {
	if d.isCrowded(p.who.UID) {
		return r, read, refusal{fmt.Errorf("there are %d unfinished jobs, which is the limit; cancel some", mostJobs)}
	}
	size := weight(min(file.Size, MaxValue))
	if err := d.parsing.Acquire(d.ctx, size); err != nil {
		return r, read, err
	}
	defer d.parsing.Release(size)
	p.Daemon, p.members, p.reading = d, map[string]cdmi.Value{}, true
	made, read, err := p.plan(file.Ino)
	if err == nil {
		r, err = p.bind(made)
	}
	if err != nil && !isOutage(err) {
		err = refusal{err}
	}
	return r, read, err
}

// promote makes a file a job, which the caller launches.
func (d *Daemon) promote(owner store.Owner, object store.Attr, wanted state, system bool) (*record, error) {
	p := planner{who: d.objects.Account(owner), system: system}
	r, read, err := d.firstRecord(&p, object)
	if err != nil {
		return nil, err
	}
	r.Owner, r.State, r.System = owner, wanted, system
	step := withField(object.Ino, recordField, cdmi.Encode(&r))
	step.Fields[membersField], step.Fields[refusalField] = cdmi.Encode(p.members), nil
	step.Gain, step.IfCtime = store.IsSealed|store.IsEnlisted, read.Ctime
	if err := d.volume.Apply(step); errors.Is(err, store.ErrChanged) {
		return nil, refusal{errors.New("the file was being written; start it again")}
	} else if err != nil {
		return nil, err
	}
	return &r, nil
}

// demote makes a job a plain file again.
func (d *Daemon) demote(ino store.Ino) error {
	r, err := d.load(ino)
	if isOutage(err) { // a record that is damaged can still be removed
		return err
	}
	if r == nil && err == nil {
		return store.ErrNoAttr
	}
	j := d.find(ino)
	if j == nil {
		return d.dropRecord(ino, nil)
	}
	j.retire()
	abandoned, err := j.abandoned(canceled)
	select {
	case <-j.ended:
	case <-time.After(patience):
	}
	if err == nil {
		err = d.dropRecord(ino, abandoned)
	}
	if err != nil { // the file is still a job, so it must not be left without its goroutine
		d.launch(ino, new(j.snapshot()), nil)
	}
	return err
}

// dropRecord removes what makes a file a job, in one step with its last results.
func (d *Daemon) dropRecord(ino store.Ino, results []store.Put) error {
	if err := d.volume.DropFields(ino, scratchFields); err != nil {
		return err
	}
	return d.volume.Apply(&store.Step{
		Ino: ino, Lose: store.IsSealed | store.IsEnlisted, Put: results,
		Fields: map[store.FieldName][]byte{recordField: nil, membersField: nil, refusalField: nil},
	})
}
