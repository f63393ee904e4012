package badgerkv

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/kv/kvtest"
	"cdmifs/store/internal/wire"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(dir, Writable, nil, slog.New(slog.DiscardHandler))
	must(t, err)
	return s
}

func TestConformance(t *testing.T) {
	kvtest.Run(t, func(t *testing.T) kvtest.Opener {
		dir := t.TempDir()
		return func() kv.Store { return open(t, dir) }
	})
}

func TestUnfinishedCommitIsUndone(t *testing.T) {
	dir := t.TempDir()
	s, model := open(t, dir), kvtest.Model{"a": []byte("kept"), "b": {}}
	must(t, s.Commit(append(model.List("a", "a"), model.List("b", "b")...)))
	// The second round stands for a crash while the first was being undone.
	for round := range version(2) {
		must(t, s.write(s.finished+1+round, []kv.Change{{Key: "a", Value: []byte("torn")}, {Key: "b"}, {Key: "c", Value: []byte("torn")}}))
	}
	must(t, s.Close())

	s = open(t, dir)
	model.Require(t, s)
	model["c"] = []byte("later")
	must(t, errors.Join(s.Commit(model.List("c", "c")), s.Close()))
	s = open(t, dir)
	model.Require(t, s)
	must(t, s.Close())
}

func TestEmptyLogsDoNotStopOpening(t *testing.T) {
	dir := t.TempDir()
	s, model := open(t, dir), kvtest.Model{"a": []byte("kept")}
	must(t, errors.Join(s.Commit(model.List("a", "a")), s.Close()))
	for _, name := range []string{"00007.mem", "000009.vlog"} {
		must(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	s = open(t, dir)
	model.Require(t, s)
	must(t, s.Close())
}

func TestVerifyFindsADamagedTable(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	var changes []kv.Change
	for i := range 5000 {
		changes = append(changes, kv.Change{Key: kv.Key(fmt.Sprintf("a%05d", i)), Value: make([]byte, 50)})
	}
	must(t, errors.Join(s.Commit(changes), s.Close()))
	tables, _ := filepath.Glob(filepath.Join(dir, "*.sst"))
	table, err := os.ReadFile(tables[0])
	must(t, err)
	table[len(table)/2] ^= 1
	must(t, os.WriteFile(tables[0], table, 0o600))

	expectOnlyReadable(t, dir)
}

func TestALostCommitIsNoticed(t *testing.T) {
	dir, older := t.TempDir(), t.TempDir()
	for _, value := range []string{"old", "new"} {
		must(t, errors.Join(os.RemoveAll(older), os.CopyFS(older, os.DirFS(dir))))
		s := open(t, dir)
		must(t, errors.Join(s.Commit([]kv.Change{{Key: "a", Value: []byte(value)}}), s.Close()))
	}
	must(t, os.Rename(filepath.Join(dir, witnessName), filepath.Join(older, witnessName)))
	expectOnlyReadable(t, older)
}

// expectOnlyReadable also checks that nothing changes the damaged store, however often it is opened.
func expectOnlyReadable(t *testing.T, dir string) {
	t.Helper()
	before, _ := filepath.Glob(filepath.Join(dir, "*"))
	for range 6 {
		if _, err := Open(dir, Writable, nil, slog.New(slog.DiscardHandler)); !errors.Is(err, wire.ErrCorrupt) {
			t.Fatalf("opening for writing gave %v", err)
		}
		s, err := Open(dir, Frozen, nil, slog.New(slog.DiscardHandler))
		must(t, err)
		if s.rest(); !errors.Is(s.Damage(), wire.ErrCorrupt) || s.Commit(nil) == nil {
			t.Errorf("the damage is %v, or it took a commit", s.Damage())
		}
		must(t, s.Close())
	}
	if after, _ := filepath.Glob(filepath.Join(dir, "*")); !slices.Equal(after, before) {
		t.Errorf("the files were %q, and are %q", before, after)
	}
}

func compactors() int {
	stacks := make([]byte, 1<<20)
	return strings.Count(string(stacks[:runtime.Stack(stacks, true)]), "created by github.com/dgraph-io/badger/v4.(*levelsController).startCompact")
}

func TestRestStopsTheCompactorsAndNothingElse(t *testing.T) {
	dir := t.TempDir()
	for round := range 3 { // the later ones start with tables and an empty memtable
		s, key := open(t, dir), kv.Key(fmt.Sprint("key", round))
		tables := len(s.db.Tables())
		for _, value := range []string{"one", "two"} {
			s.rest()
			for deadline := time.Now().Add(10 * time.Second); compactors() > 0; runtime.Gosched() {
				if time.Now().After(deadline) {
					t.Fatal("the compactors go on")
				}
			}
			if must(t, s.Commit([]kv.Change{{Key: key, Value: []byte(value)}})); compactors() == 0 {
				t.Fatal("a commit left the compactors stopped")
			}
		}
		s.rest()
		if got, err := s.Get(key); string(got) != "two" || len(s.db.Tables()) != tables {
			t.Fatalf("at rest it reads %q, %v, and has %d tables for %d", got, err, len(s.db.Tables()), tables)
		}
		must(t, s.Close())
	}
}
