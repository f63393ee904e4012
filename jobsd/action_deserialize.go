package jobsd

import (
	"io"

	"cdmifs/internal/canonical"
	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

func init() { register(action{name: "org.cdmifs.deserialize", prepare: prepareDeserialize}) }

func prepareDeserialize(_ *planner, params cdmi.Value) (work, error) {
	given, err := decodeParams(params, "destination", "domainURI")
	if err != nil {
		return nil, err
	}
	destination, err := destinationParam(given)
	if err != nil {
		return nil, err
	}
	domain, err := param(given, "domainURI", "", func(text string) (string, error) { return text, nil })
	if err != nil {
		return nil, err
	}
	return func(t *task) error { return deserializeTarget(t, destination, domain) }, nil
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
	if s.ctx.Err() != nil {
		return n, s.ctx.Err()
	}
	return n, err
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
	var warnings []string
	options := canonical.Options{
		By: by, Dest: dest, Domain: domain, IntoEmpty: true,
		Done: func() { t.objectCount.Add(1) },
		Warn: func(text string) { warnings = append(warnings, shorten(text)) },
	}
	reader := &shareRead{task: t, Reader: objects.ReaderOf(source), size: source.Size}
	top, err := canonical.Import(t.ctx, t.objects, draft, reader, options)
	if err != nil {
		return err
	}
	if err := t.rememberDraft(&top, &dest.Attr); err != nil {
		return err
	}
	if dest.Ino == 0 {
		dest, err = t.objects.Land(t.ctx, draft, dest)
	} else {
		// This merge must be seen to its end: another import would be refused by what it has already put there.
		err = t.waitOut(func() error {
			_, err := t.objects.Land(t.ctx, draft, dest)
			return err
		})
	}
	if err != nil {
		return err
	}
	for _, text := range warnings {
		t.log.Warn("a deserialize job did not keep everything", "destination", destination, "what", text)
	}
	return t.reportObject(dest.Ino, warnings...)
}

// rememberDraft notes the inode that will show that the draft has landed. The volume finishes a merge that a crash or
// an outage interrupts, in order of name.
func (t *task) rememberDraft(top, dest *store.Attr) error {
	memo := madeMemo{Ino: top.Ino}
	if dest.Mode.IsDir() {
		err := t.volume.EachName(t.ctx, top.Ino, func(e store.Entry) error {
			memo = madeMemo{Ino: e.Ino, Name: []byte(e.Name)}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return t.remember(cdmi.Encode(memo))
}
