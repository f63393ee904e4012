package jobsd

import (
	"errors"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

func init() {
	register(action{name: "cdmi_job_action_delete", prepare: func(_ *planner, params cdmi.Value) (work, error) {
		_, err := decodeParams(params)
		return deleteTarget, err
	}})
}

func deleteTarget(t *task) error {
	switch t.target.Ino {
	case 0:
		if t.resumed { // it was deleted just before the interruption
			return nil
		}
		return store.ErrNotFound
	case store.Root, store.Jobs:
		return errors.New("the root of the volume, or of the jobs, is never deleted; name what is in it")
	}
	return deleteTree(t, t.top())
}

func deleteTree(t *task, at *trail) error {
	if at.Type.IsDir() {
		before := t.failures
		err := t.eachChild(at, func(child *trail) error { return deleteTree(t, child) })
		if err != nil || t.failures > before {
			return err
		}
	}
	err := t.who.Remove(at.dir, at.Entry)
	if err == nil {
		t.objectCount.Add(1)
	}
	return err
}
