package jobsd

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"unicode/utf8"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

const scrubAction = "org.cdmifs.scrub"

func init() { register(action{name: scrubAction, wholeVolume: true, prepare: prepareScrub}) }

// Scrubbed is the result of a scrub that got to its end.
type Scrubbed struct {
	BytesRead int64 `json:"bytes_read,string"`
	Entries   int64 `json:"entries,string"`
	Damaged   int64 `json:"damaged,string"`
}

type scrubMemo struct {
	store.ScrubCursor
	// First holds the first damaged paths, quoted.
	First []string `json:"first,omitempty"`
}

// damageResult is a value of the results queue, one for each damaged path.
type damageResult struct {
	targetResult
	// TargetBase64 is the exact path, when JSON cannot hold it as text.
	TargetBase64 []byte `json:"target_base64,omitempty"`
}

func prepareScrub(_ *planner, params cdmi.Value) (work, error) {
	given, err := decodeParams(params, "rate")
	rate, rateErr := param(given, "rate", 0, cdmi.ParseRate)
	return func(t *task) error { return scrubTarget(t, rate) }, cmp.Or(err, rateErr)
}

func scrubTarget(t *task, rate int64) error {
	path, err := t.who.PathOf(t.target.Dir)
	if err = cmp.Or(t.needTarget(), err); err != nil {
		return err
	}
	var memo scrubMemo
	_ = json.Unmarshal(t.memo(), &memo) // with none, it starts
	end, err := t.volume.Scrub(t.ctx, store.ScrubOptions{
		Top: t.target.Ino, Path: cmp.Or(path, "/") + t.target.Name, From: memo.ScrubCursor, Rate: rate,
		Progress: func(p store.Progress) {
			t.objectCount.Add(1)
			t.show(p, 0, 0.95)
		},
		Reached: func(at store.ScrubCursor, found *store.Problem) error { return t.reached(&memo, at, found) },
	})
	if err != nil {
		return errors.Join(err, t.reached(&memo, end, nil))
	}
	if t.report = cdmi.Encode(Scrubbed{end.BytesRead, end.Entries, end.Problems}); end.Problems > 0 {
		return fmt.Errorf("%d damaged paths, the first: %s; the results queue and the log name them all", end.Problems, join(memo.First))
	}
	return nil
}

// reached enqueues a damaged path in the step that records the point after it.
func (t *task) reached(memo *scrubMemo, at store.ScrubCursor, found *store.Problem) error {
	var step store.Step
	if memo.ScrubCursor = at; found != nil {
		t.log.Error("a scrub found damage", "path", found.Path, "cause", found.Detail)
		if len(memo.First) < mostNamedFailures {
			memo.First = append(memo.First, shorten(strconv.Quote(found.Path)))
		}
		const mostPath = 32 << 10
		result := damageResult{targetResult: targetResult{Target: found.Path[:min(len(found.Path), mostPath)], Status: "Damaged", Error: found.Detail, Job: t.objects.ID(t.ino)}}
		if !utf8.ValidString(result.Target) {
			result.TargetBase64 = []byte(result.Target)
		}
		if queue := t.snapshot().Results; queue != 0 {
			step.Put = []store.Put{{Queue: queue, Value: cdmi.Encode(result), Type: objects.JSONValue}}
		}
		if t.found != nil {
			t.found(*found)
		}
	}
	return t.rememberWith(step, cdmi.Encode(memo))
}
