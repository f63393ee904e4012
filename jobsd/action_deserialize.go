package jobsd

import (
	"cmp"
	"io"

	"cdmifs/internal/canonical"
	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
)

func init() { register(action{name: "org.cdmifs.deserialize", prepare: prepareDeserialize}) }

func prepareDeserialize(_ *planner, params cdmi.Value) (work, error) {
	given, err := decodeParams(params, "destination", "domainURI")
	destination, destinationErr := destinationParam(given)
	domain, domainErr := param(given, "domainURI", "", func(text string) (string, error) { return text, nil })
	return func(t *task) error { return deserializeTarget(t, destination, domain) }, cmp.Or(err, destinationErr, domainErr)
}

// shareRead reports how much of a file has been read.
type shareRead struct {
	*task
	io.Reader
	read, size int64
}

func (s *shareRead) Read(p []byte) (int, error) {
	n, err := s.Reader.Read(p)
	s.read += int64(n)
	s.advanceTo(float64(s.read) / float64(s.size+1))
	return n, cmp.Or(s.ctx.Err(), err)
}

func deserializeTarget(t *task, destination, domain string) error {
	dest, made, err := t.destination(destination)
	if err != nil || made {
		return err
	}
	source, err := t.who.Pin(t.target.Ino)
	if err != nil {
		return err
	}
	defer source.Close()
	by := objects.Local(t.who)
	draft, err := t.objects.NewDraft(by, dest)
	if err != nil {
		return err
	}
	defer t.running.Go(draft.Discard) // a pause must not wait for it
	_, err = canonical.Import(t.ctx, t.objects, draft, &shareRead{task: t, Reader: objects.ReaderOf(source), size: source.Size},
		canonical.Options{By: by, Dest: dest, Domain: domain, IntoEmpty: true, Done: func() { t.objectCount.Add(1) }})
	if err == nil {
		dest, err = t.objects.Land(t.ctx, draft, dest)
	}
	t.reportObject(dest.Ino)
	return err
}
