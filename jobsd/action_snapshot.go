package jobsd

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

func init() { register(action{name: "org.cdmifs.snapshot", prepare: prepareSnapshot}) }

// snapshotMemo is recorded first, so that a snapshot taken just before an interruption is known as this job's.
type snapshotMemo struct {
	Name  string    `json:"name"`
	Since time.Time `json:"since"`
}

const defaultSnapshotName = "%F_%H%M%S"

func expandName(pattern string, t time.Time) string {
	return strings.NewReplacer("%%", "%", "%F", t.Format(time.DateOnly), "%T", t.Format(time.TimeOnly), "%Y", t.Format("2006"), "%m", t.Format("01"),
		"%d", t.Format("02"), "%H", t.Format("15"), "%M", t.Format("04"), "%S", t.Format("05")).Replace(pattern)
}

func prepareSnapshot(_ *planner, params cdmi.Value) (work, error) {
	given, err := decodeParams(params, "name")
	pattern, nameErr := param(given, "name", "", func(text string) (string, error) { return text, store.CheckSnapshotName(expandName(text, time.Now())) })
	return func(t *task) error { return takeSnapshot(t, pattern) }, cmp.Or(err, nameErr)
}

func takeSnapshot(t *task, pattern string) error {
	if err := t.needTarget(); err != nil {
		return err
	}
	find := func(name string) (store.Attr, error) { return t.volume.Lookup(t.target.Ino.SnapshotList(), name) }
	var memo snapshotMemo
	if json.Unmarshal(t.memo(), &memo) != nil {
		memo = snapshotMemo{expandName(cmp.Or(pattern, defaultSnapshotName), time.Now()), time.Now()}
		for stem, n := memo.Name, 2; pattern == ""; n++ { // a name that nobody chose gives way
			if _, err := find(memo.Name); err != nil {
				break
			}
			memo.Name = fmt.Sprint(stem, "-", n)
		}
		if err := t.remember(cdmi.Encode(memo)); err != nil {
			return err
		}
	}
	var taken store.Snapshot
	if t.resumed {
		list, _ := t.who.Snapshots(t.target.Ino) // taking it meets any fault
		for _, s := range list {
			if s.Name == memo.Name && !s.Created.Go().Before(memo.Since) {
				taken = s
			}
		}
	}
	if taken.Top == 0 {
		var err error
		if taken, err = t.who.TakeSnapshot(t.ctx, t.target.Ino, memo.Name, func(p store.Progress) { t.objectCount.Store(p.Done) }); err != nil {
			return fmt.Errorf("snapshot %q: %w", memo.Name, err)
		}
	}
	t.objectCount.Store(taken.Entries)
	t.report = cdmi.Encode(map[string]string{"name": taken.Name, "objectID": string(t.objects.ID(taken.Top))})
	return nil
}
