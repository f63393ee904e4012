package jobsd

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

// Items implements objects.Keeper.
func (d *Daemon) Items(object store.Attr) (cdmi.Metadata, error) {
	if object.Mode.IsDir() {
		requested, provided, err := d.containerActions(object.Ino)
		return cdmi.Metadata{"cdmi_job_container_actions": cdmi.Encode(requested), "cdmi_job_container_actions_provided": cdmi.Encode(provided)}, err
	}
	j := d.find(object.Ino)
	refused, err := d.volume.Field(object.Ino, refusalField)
	r, loadErr := d.load(object.Ino)
	items := cdmi.Metadata{}
	if r == nil {
		if refused != nil {
			items["cdmi_job_detailedStatus"] = cdmi.Encode(string(refused))
		}
		return items, errors.Join(err, loadErr)
	}
	share := 0.0
	if j != nil && !r.Status.ended() {
		*r, share = j.snapshot(), j.share()
		j.addProgress(r)
	}
	for name, text := range map[string]string{
		"cdmi_job_state": string(r.State), "cdmi_job_status": string(r.Status),
		"cdmi_job_detailedStatus":  strings.TrimPrefix(string(refused)+". ", ". ") + r.describe(),
		"cdmi_job_percentComplete": strconv.Itoa(d.percent(r, share)),
		"org.cdmifs.job_objects":   strconv.FormatInt(r.Objects, 10),
	} {
		items[name] = cdmi.Encode(text)
	}
	if !r.Started.IsZero() {
		items["cdmi_job_startTime"] = cdmi.Encode(cdmi.FormatTime(r.Started))
	}
	if !r.Ended.IsZero() {
		items["cdmi_job_endTime"] = cdmi.Encode(cdmi.FormatTime(r.Ended))
	}
	return items, err
}

// addProgress adds to a record what has not been saved in it.
func (j *job) addProgress(r *record) {
	if r.Objects += j.objectCount.Load(); r.Hosted {
		r.Done, r.Targets = j.Host.Progress(j.ino)
		r.Objects = r.Done
	}
}

// percent counts the share of the target in hand too. It is 100 only when nothing is left.
func (d *Daemon) percent(r *record, share float64) int {
	total := r.Targets
	if r.Queue != 0 {
		first, next, _ := d.volume.QueueRange(r.Queue) // one that has gone holds nothing
		if total = r.Done + int64(next-first); r.Current != nil {
			total++
		}
	}
	if r.Done >= total && !r.Started.IsZero() {
		return 100
	}
	return min(99, int(100*(float64(r.Done)+share)/float64(max(1, total))))
}

func (r *record) describe() string {
	text := fmt.Sprintf("%s; %d targets done", cmp.Or(r.Detail, string(r.Status)), r.Done)
	if r.Queue == 0 {
		text = fmt.Sprintf("%s; %d of %d targets done", cmp.Or(r.Detail, string(r.Status)), r.Done, r.Targets)
	}
	if r.Status == processing && r.Current != nil {
		text += "; now at " + shorten(strconv.Quote(string(r.Current.URI)))
	}
	if r.Failed > 0 {
		text += fmt.Sprintf("; %d failed: %s", r.Failed, strings.Join(r.Failures, "; "))
	}
	if r.Failed > int64(len(r.Failures)) {
		text += "; …"
	}
	return text
}
