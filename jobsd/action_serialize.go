package jobsd

import (
	"fmt"

	"cdmifs/internal/canonical"
	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
)

func init() { register(action{name: "org.cdmifs.serialize", prepare: prepareSerialize}) }

func prepareSerialize(_ *planner, params cdmi.Value) (work, error) {
	given, err := decodeParams(params, "destination")
	if err != nil {
		return nil, err
	}
	destination, err := destinationParam(given)
	if err != nil {
		return nil, err
	}
	return func(t *task) error { return serializeTarget(t, destination) }, nil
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
	digest, err := digestOf(t.who.Admin(), file.Ino())
	if err != nil {
		return err
	}
	if err := t.remember(cdmi.Encode(madeMemo{Digest: digest})); err != nil {
		return err
	}
	dest, _, err = t.objects.Write(t.ctx, &objects.Write{
		By: by, Dest: dest, Content: &objects.Content{File: file},
		Defaults: canonical.Labels, Umask: canonical.Umask, IfUnchanged: true,
	})
	if err != nil {
		return err
	}
	return t.reportObject(dest.Ino)
}
