package jobsd

import (
	"fmt"
	"slices"
	"strings"

	"cdmifs/internal/cdmi"
)

// work does an action to one target. It must return soon after the task's context
// is done, and may then be called again for the same target, after a crash too.
type work func(*task) error

// action is one thing that a job can do. Each has a file, which registers it.
type action struct {
	name    string
	aliases []string
	// wholeVolume means that the action needs no target, and only root or the daemon's user may run it.
	wholeVolume bool
	// batch means that its work is only that of other actions.
	batch bool
	// prepare checks the parameters. It is called when the job starts, and whenever it resumes.
	prepare func(p *planner, params cdmi.Value) (work, error)
}

var actions []*action

func register(a action) { actions = append(actions, &a) }

// Actions lists the actions in order.
func Actions() []string {
	var names []string
	for _, a := range actions {
		names = append(names, a.name)
	}
	return slices.Sorted(slices.Values(names))
}

// findAction takes a name in any letter case, with its prefix or without.
func findAction(name string) (*action, error) {
	name = strings.TrimSpace(name)
	for _, a := range actions {
		for _, prefix := range []string{"", "cdmi_job_action_", "org.cdmifs."} {
			if _, found := cdmi.Choose(prefix+name, append([]string{a.name}, a.aliases...)...); found {
				return a, nil
			}
		}
	}
	return nil, fmt.Errorf("unknown action %.60q; the choices are %s", name, join(Actions()))
}
