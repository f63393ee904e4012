package jobsd

import (
	"cmp"
	"errors"
	"strconv"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/prune"
)

func init() { register(action{name: "org.cdmifs.prune", prepare: preparePrune}) }

type pruneReport struct {
	Kept    int64 `json:"kept,string"`
	Deleted int64 `json:"deleted,string"`
	// Names are those of the first that were deleted.
	Names []string `json:"names"`
}

func preparePrune(_ *planner, params cdmi.Value) (work, error) {
	names := []string{"dry_run"}
	for _, rule := range prune.Rules {
		names = append(names, "keep_"+string(rule))
	}
	given, err := decodeParams(params, names...)
	dryRun, boolErr := boolParam(given, "dry_run", false)
	policy := prune.Policy{}
	for _, rule := range prune.Rules {
		count, countErr := param(given, "keep_"+string(rule), 0, func(text string) (count int, err error) {
			if count, err = strconv.Atoi(text); err != nil {
				err = errors.New("it is a whole number")
			}
			return count, err
		})
		policy[rule], err = count, cmp.Or(err, countErr)
	}
	return func(t *task) error { return pruneTarget(t, policy, dryRun) }, cmp.Or(err, boolErr, policy.Check())
}

func pruneTarget(t *task, policy prune.Policy, dryRun bool) error {
	const mostNames = 200
	if err := t.needTarget(); err != nil {
		return err
	}
	verdicts, err := policy.Run(t.who, t.target.Ino, dryRun, t.ctx.Err)
	report := pruneReport{Names: []string{}}
	for _, v := range verdicts {
		if len(v.KeptBy) > 0 {
			report.Kept++
		} else if report.Deleted++; report.Deleted <= mostNames {
			report.Names = append(report.Names, v.Name)
		}
	}
	t.objectCount.Add(report.Deleted)
	t.report = cdmi.Encode(report)
	return err
}
