package jobsd

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"

	"cdmifs/internal/canonical"
	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

func init() { register(action{name: "org.cdmifs.serialize", prepare: prepareSerialize}) }

func prepareSerialize(_ *planner, params cdmi.Value) (work, error) {
	given, err := decodeParams(params, "destination")
	destination, destinationErr := destinationParam(given)
	return func(t *task) error { return serializeTarget(t, destination) }, cmp.Or(err, destinationErr)
}

func destinationParam(given cdmi.Metadata) (string, error) {
	destination, ok := cdmi.AsString(given["destination"])
	if !ok {
		return "", errors.New("give a destination: the URI of what is to be made")
	}
	return destination, objects.CheckURI(destination)
}

// destination finds the place for what a step makes in one go. Made means that it did so before an interruption.
func (t *task) destination(uri string) (dest objects.Found, made bool, err error) {
	var from store.Ino
	if json.Unmarshal(t.memo(), &from) != nil {
		from = t.volume.NextIno()
		err = t.remember(cdmi.Encode(from))
	}
	dest, findErr := t.objects.Vacancy(t.who, uri)
	if findErr == nil && dest.Ino == 0 {
		findErr = t.objects.CheckNewName(dest.Dir, dest.Name)
	}
	if findErr != nil {
		return dest, false, fmt.Errorf("destination %q: %w", uri, findErr)
	}
	t.objectCount.Store(0)
	t.reportObject(dest.Ino)
	return dest, t.resumed && dest.Ino >= from, cmp.Or(err, t.needTarget())
}

func (t *task) reportObject(ino store.Ino) {
	t.report = cdmi.Encode(map[string]cdmi.ObjectID{"objectID": t.objects.ID(ino)})
}

func serializeTarget(t *task, destination string) error {
	dest, made, err := t.destination(destination)
	if err != nil || made {
		return err
	} else if dest.Ino != 0 {
		return fmt.Errorf("destination %q: it exists, and serialize replaces nothing", destination)
	}
	by := objects.Local(t.who)
	if err := t.objects.MayWrite(by, dest); err != nil {
		return fmt.Errorf("destination %q: %w", destination, err)
	}
	file, err := canonical.FileFor(t.ctx, t.objects, by, t.target, func() { t.objectCount.Add(1) })
	if err != nil {
		return err
	}
	defer file.Close()
	dest, _, err = t.objects.Write(t.ctx, &objects.Write{By: by, Dest: dest, Content: &objects.Content{File: file}, Defaults: canonical.Labels, Umask: canonical.Umask, IfUnchanged: true})
	t.reportObject(dest.Ino)
	return err
}
