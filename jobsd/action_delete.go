package jobsd

import (
	"errors"
	"fmt"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

const deleteAction = "cdmi_job_action_delete"

func init() {
	register(action{name: deleteAction, prepare: func(_ *planner, params cdmi.Value) (work, error) {
		_, err := decodeParams(params)
		return deleteTarget, err
	}})
}

func deleteTarget(t *task) error {
	switch t.target.Ino {
	case 0:
		if attr, _ := t.volume.Attr(t.snapshot().Current.Ino); attr.Mode.IsDir() && attr.Links > 0 {
			return errMoved
		} else if t.resumed { // it was deleted just before the interruption
			return nil
		}
		return store.ErrNotFound
	case store.Root, store.Jobs:
		return errors.New("the root of the volume, or of the jobs, is never deleted; name what is in it")
	}
	switch _, lock, err := t.volume.Locks(t.target.Ino); {
	case t.target.Ino.IsSnapshot(): // it is named itself
		return t.who.DeleteSnapshots(t.target.Ino)[0]
	case !t.target.Ino.IsLive():
		return fmt.Errorf("%w, and each goes only when it is named itself", store.ErrInSnapshot)
	case err == nil && t.target.Mode.IsDir() && lock.Keeps():
		return store.ErrLocked
	}
	return deleteTree(t, t.top())
}

func deleteTree(t *task, at *trail) error {
	if at.Type.IsDir() {
		before := t.failures
		if err := deleteChildren(t, at); err != nil || t.failures > before {
			return err
		}
	}
	err := t.who.Remove(at.dir, at.Entry)
	if err == nil {
		t.objectCount.Add(1)
	}
	return err
}

// deleteChildren removes files in batches, and goes down into directories as it meets them.
func deleteChildren(t *task, dir *trail) error {
	var files []store.Entry
	flush := func() {
		for i, err := range t.who.RemoveEach(dir.Ino, files) {
			if err == nil {
				t.objectCount.Add(1)
			} else if !isGone(err) {
				t.fail(&trail{parent: dir, Entry: files[i]}, err)
			}
		}
		files = nil
	}
	err := t.eachChild(dir, func(child *trail) error {
		if !child.Type.IsDir() {
			files = append(files, child.Entry)
		}
		if len(files) == pageEntries || (child.Type.IsDir() && len(files) > 0) {
			flush()
		}
		if !child.Type.IsDir() {
			return nil
		}
		// One that was moved out is rescued. One that was moved within keeps its parent from going.
		if err := deleteTree(t, child); !errors.Is(err, errMoved) {
			return err
		}
		return nil
	})
	if err == nil && len(files) > 0 {
		flush()
	}
	return err
}
