package upload

import (
	"errors"
	"io"
	"log/slog"
	"path/filepath"
	"testing"

	"cdmifs/internal/objects"
	"cdmifs/store"
)

var somewhere = store.Place{Dir: store.Root, Name: "a"}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newService(t *testing.T) *Service {
	v, err := store.Open(filepath.Join(t.TempDir(), "store"), store.Options{Create: true, Memory: store.MinMemory})
	must(t, err)
	t.Cleanup(func() { must(t, v.Close()) })
	return New(v, DefaultTimeout, slog.New(slog.DiscardHandler))
}

// newPart returns one with no range.
func newPart(t *testing.T, s *Service, text string, terms Terms) *Part {
	file, err := s.volume.Scratch()
	must(t, err)
	t.Cleanup(file.Close)
	_, err = file.Write([]byte(text))
	must(t, err)
	return &Part{Place: somewhere, Terms: terms, File: file, Span: objects.Range{End: file.Size()}}
}

// add sends a part of an upload that has two.
func add(t *testing.T, s *Service, text string, finish Finish) (complete bool, err error) {
	return s.Add(t.Context(), newPart(t, s, text, Terms{ID: "u", Count: 2}), finish)
}

func readAll(t *testing.T, file *store.File) []byte {
	pinned, err := file.Pin()
	must(t, err)
	defer pinned.Close()
	value, err := io.ReadAll(objects.ReaderOf(pinned))
	must(t, err)
	return value
}

func TestTheLastPartCanBeSentAgainAfterAnOutage(t *testing.T) {
	s := newService(t)
	_, err := add(t, s, "one", nil)
	must(t, err)
	_, err = add(t, s, "two", func(*objects.Content, *objects.Edit) error { return store.ErrUnreachable })
	if !errors.Is(err, store.ErrUnreachable) {
		t.Fatalf("in the outage the part gives %v", err)
	}
	var value []byte
	_, err = add(t, s, "two", func(content *objects.Content, _ *objects.Edit) error {
		value = readAll(t, content.File)
		return nil
	})
	if err != nil || string(value) != "onetwo" {
		t.Errorf("the value is %q, %v", value, err)
	}
}

func TestEveryPartCanBeSentAgainAfterAFailedCommit(t *testing.T) {
	for name, terms := range map[string][2]Terms{
		"with an ID": {{ID: "u", Count: 2}, {ID: "u", Count: 2}},
		"with none":  {{}, {Last: true}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			var value []byte
			finish := func(content *objects.Content, _ *objects.Edit) error {
				value = readAll(t, content.File)
				return nil
			}
			for i, text := range []string{"one", "two"} {
				for _, outcome := range []error{store.ErrUnreachable, nil} {
					part := newPart(t, s, text, terms[i])
					part.Commit = func() error { return outcome }
					if _, err := s.Add(t.Context(), part, finish); !errors.Is(err, outcome) {
						t.Fatalf("the part %q gives %v; want %v", text, err, outcome)
					}
				}
			}
			pending, err := s.Pending(0, somewhere)
			if string(value) != "onetwo" || pending || err != nil {
				t.Errorf("the value is %q, and the upload is open: %t, %v", value, pending, err)
			}
		})
	}
}

func TestARetryIsKnownAfterRetiringStoppedHalfWay(t *testing.T) {
	s := newService(t)
	_, err := add(t, s, "one", nil)
	must(t, err)
	k := keyOf(0, somewhere, "u")
	shelf, upload, err := s.open(k)
	must(t, err)
	finished, err := s.shelf(finishedShelf)
	must(t, err)
	version, err := s.versionAt(somewhere)
	must(t, err)
	must(t, s.setField(upload.Ino, resultField, version))
	must(t, s.keeper.Rename(shelf.Ino, k.name, finished.Ino, k.name, 0))

	if complete, err := add(t, s, "one", nil); !complete || err != nil {
		t.Errorf("the retry gives %t, %v", complete, err)
	}
}

func TestAnOutageKeepsWhatIsStaged(t *testing.T) {
	s := newService(t)
	err := s.Stage(0, somewhere, "id", func(file *store.File) (bool, error) {
		_, err := file.Write([]byte("piece"))
		must(t, err)
		return true, store.ErrUnreachable
	})
	if !errors.Is(err, store.ErrUnreachable) {
		t.Fatalf("in the outage staging gives %v", err)
	}
	must(t, s.Stage(0, somewhere, "id", func(file *store.File) (bool, error) {
		if file.Size() != int64(len("piece")) {
			t.Errorf("%d bytes are staged", file.Size())
		}
		return true, nil
	}))
}
