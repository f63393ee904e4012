package jobsd

import (
	"errors"
	"strconv"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

const gcAction = "org.cdmifs.gc"

func init() { register(action{name: gcAction, wholeVolume: true, prepare: prepareGC}) }

// gcReport is the result of a collection.
type gcReport struct {
	FreedBytes     int64 `json:"freed_bytes,string"`
	DroppedChunks  int64 `json:"dropped_chunks,string"`
	RemovedPacks   int64 `json:"removed_packs,string"`
	RewrittenPacks int64 `json:"rewritten_packs,string"`
}

// gcPhases are where each phase starts and ends, as shares of a run.
var gcPhases = map[string][2]float64{"marking": {0, 0.3}, "sweeping": {0.3, 0.6}, "repacking": {0.6, 1}}

func prepareGC(_ *planner, params cdmi.Value) (work, error) {
	given, err := decodeParams(params, "thorough")
	thorough := true
	if given["thorough"] != nil {
		text, _ := cdmi.AsText(given["thorough"])
		if thorough, err = strconv.ParseBool(text); err != nil {
			err = errors.New("thorough is true or false")
		}
	}
	return func(t *task) error {
		collected, err := t.volume.Collect(t.ctx, thorough, func(p store.Progress) {
			if t.objectCount.Add(1)%64 == 1 {
				shown, phase := p, gcPhases[p.Phase]
				t.progress.Store(&shown)
				t.advanceTo(phase[0] + (phase[1]-phase[0])*float64(p.Done)/float64(max(1, p.Total)))
			}
		})
		t.report = cdmi.Encode(gcReport(collected))
		return err
	}, err
}
