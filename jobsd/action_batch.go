package jobsd

import (
	"encoding/json"
	"errors"
	"fmt"

	"cdmifs/internal/cdmi"
)

// Both batches take their members in order, which the parallel one may. They
// differ in what a member's failure does to the rest, for that target.
func init() {
	for kind, goesOn := range map[string]bool{"sequential": false, "parallel": true} {
		register(action{
			name: "cdmi_job_action_batch_" + kind, aliases: []string{"cdmi_job_action_" + kind + "_batch"}, batch: true,
			prepare: func(p *planner, params cdmi.Value) (work, error) { return prepareBatch(p, params, goesOn) },
		})
	}
}

func prepareBatch(p *planner, params cdmi.Value, goesOn bool) (work, error) {
	var uris []string
	if json.Unmarshal(params, &uris) != nil || len(uris) == 0 {
		return nil, errors.New("a batch takes an array of the URIs of its members")
	}
	var members []work
	for _, uri := range uris {
		member, err := p.member(uri)
		if members = append(members, member); err != nil {
			return nil, fmt.Errorf("member %q: %w", uri, err)
		}
	}
	return func(t *task) (failure error) {
		for _, member := range members {
			if err := member(t); goesOn && errors.Is(err, errStepFailed) {
				failure = err
			} else if err != nil {
				return err
			}
		}
		return failure
	}, nil
}
