package jobsd

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

const (
	actionsField     store.FieldName = "job-actions"
	allActions                       = "ALL"
	mostActionsBytes                 = 4 << 10
)

// containerActions returns the list that applies to a container, which is the
// nearest one, and the actions that it really allows: no more than any container above.
func (d *Daemon) containerActions(dir store.Ino) (requested, provided []string, err error) {
	provided = Actions()
	walkErr := d.volume.As(store.Owner{}).Ancestry(dir, func(ino store.Ino, _ store.Place) bool {
		var stored []byte
		var list []string
		if stored, err = d.volume.Field(ino, actionsField); stored == nil {
			return err == nil
		}
		if err = json.Unmarshal(stored, &list); requested == nil {
			requested = list
		}
		provided = slices.DeleteFunc(provided, func(name string) bool { return !allows(list, name) })
		return err == nil
	})
	if requested == nil {
		requested = []string{allActions}
	}
	return requested, provided, errors.Join(err, walkErr)
}

func allows(list []string, name string) bool {
	_, all := cdmi.Choose(allActions, list...)
	return all || slices.ContainsFunc(list, func(word string) bool {
		a, err := findAction(word)
		return err == nil && a.name == name
	})
}

func (p *planner) allowedFor(job store.Ino) (provided []string, err error) {
	place := store.Place{Dir: p.home}
	if p.home == 0 {
		place, err = p.volume.As(store.Owner{}).Locate(job)
	}
	if err == nil {
		_, provided, err = p.containerActions(place.Dir)
	}
	return provided, err
}

// parseActions returns a container's list as it is stored.
func parseActions(dir *store.Attr, value []byte) ([]byte, error) {
	list, err := cdmi.Words(value)
	if err != nil || !dir.Mode.IsDir() || len(value) > mostActionsBytes {
		return nil, fmt.Errorf("%w: a directory takes a list of actions, or %s", store.ErrInvalid, allActions)
	}
	return cdmi.Encode(append([]string{}, list...)), nil
}

func (d *Daemon) setContainerActions(who store.Owner, dir store.Attr, value []byte) error {
	_, err := objects.OwnerFor(who, dir)
	if err == nil && value != nil {
		value, err = parseActions(&dir, value)
	}
	if err != nil {
		return err
	}
	return d.volume.Apply(withField(dir.Ino, actionsField, value))
}
