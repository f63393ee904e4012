package jobsd

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

// The fields of a job's file.
const (
	recordField store.FieldName = "job"
	// membersField holds the values of a batch's members as they were at its start.
	membersField store.FieldName = "job-members"
	refusalField store.FieldName = "job-refusal"
	// scratchFields start the names of what an action keeps while it works on one target.
	scratchFields store.FieldName = "job/"
)

// state is what the user wants.
type state string

const (
	start  state = "Start"
	pause  state = "Pause"
	cancel state = "Cancel"
)

// status is what the job does.
type status string

const (
	pending    status = "Pending"
	processing status = "Processing"
	idle       status = "Idle"
	complete   status = "Complete"
	canceled   status = "Canceled"
	failed     status = "Error" // the reason follows
)

func (s status) ended() bool {
	return s == complete || s == canceled || strings.HasPrefix(string(s), string(failed))
}

const (
	mostNamedFailures = 5
	mostMessageBytes  = 1000
)

// record is all that a job needs to go on, beside its value.
type record struct {
	Owner  store.Owner `json:"owner"`
	System bool        `json:"system,omitempty"`
	// Hosted jobs are done by clients, and have no action of their own.
	Hosted bool   `json:"hosted,omitempty"`
	State  state  `json:"state"`
	Status status `json:"status"`
	Detail string `json:"detail,omitempty"`

	Schedule time.Time `json:"schedule,omitzero"`
	Started  time.Time `json:"started,omitzero"`
	Ended    time.Time `json:"ended,omitzero"`
	// Keep is how long the file stays after the end, in seconds; nil is for ever.
	Keep *int64 `json:"keep,omitempty"`

	// The queues are bound at the start, so that nobody can put others in their place.
	Queue   store.Ino `json:"queue,omitempty"`
	Results store.Ino `json:"results,omitempty"`

	Targets  int64    `json:"targets,omitempty"` // in the list, if there is one
	Done     int64    `json:"done,omitempty"`
	Failed   int64    `json:"failed,omitempty"`
	Failures []string `json:"failures,omitempty"`
	Objects  int64    `json:"objects,omitempty"`
	Current  *current `json:"current,omitempty"`
}

// current is the target in hand. It is replaced, never changed.
type current struct {
	// Bytes, since names need not be UTF-8.
	URI  []byte    `json:"uri"`
	Ino  store.Ino `json:"ino,omitempty"`
	Dir  store.Ino `json:"dir,omitempty"`
	Name []byte    `json:"name,omitempty"`
	// Step counts the actions of a batch that are over, and FailedSteps lists those that failed.
	Step        int    `json:"step,omitempty"`
	FailedSteps []int  `json:"failedSteps,omitempty"`
	Failure     string `json:"failure,omitempty"` // the first
	// Memo is the action's own note on the step in hand.
	Memo cdmi.Value `json:"memo,omitempty"`
}

// load returns nil for a file that is no job.
func (d *Daemon) load(ino store.Ino) (*record, error) {
	stored, err := d.volume.Field(ino, recordField)
	if stored == nil {
		return nil, err
	}
	r := new(record)
	if json.Unmarshal(stored, r) != nil {
		return nil, fmt.Errorf("record of job %d: %w", ino, store.ErrCorrupt)
	}
	return r, nil
}

// end gives the job its last status.
func (r *record) end(last status, detail string) {
	r.Status, r.Detail, r.Ended, r.Current = last, detail, time.Now(), nil
}

// deletesItself is false for a user's job that failed, which is kept to be looked at.
func (r *record) deletesItself() bool {
	return r.Keep != nil && (r.System || r.Status == complete || r.Status == canceled)
}

// shorten keeps both ends of a long message.
func shorten(text string) string {
	if len(text) > mostMessageBytes {
		text = text[:mostMessageBytes/2] + "…" + text[len(text)-mostMessageBytes/2:]
	}
	return strings.ToValidUTF8(text, "?")
}
