//go:build scale

package pgkv

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/kv/kvtest"
	"cdmifs/store/internal/outage"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, address string, cache int64) *Store {
	s, err := Open(address, cache, &outage.Watch{What: "the database", Patience: time.Minute, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	return s
}

// newVolume returns the address of an empty one.
func newVolume(t *testing.T) string {
	if os.Getenv("CDMIFS_TEST_SERVERS") == "" {
		t.Fatal("this test needs its server; run `make test-scale`")
	}
	name := "t" + strings.ToLower(rand.Text())
	address := "postgres:///postgres?search_path=" + name
	s := open(t, address, 0)
	_, err := s.exec("CREATE SCHEMA " + name)
	must(t, errors.Join(err, s.Format(name), s.Close()))
	return address
}

func writer(t *testing.T, address string, cache int64) *Store {
	s := open(t, address, cache)
	must(t, s.TakeLease("test", nil, func() {}))
	return s
}

func TestScaleConformance(t *testing.T) {
	for _, cache := range []int64{0, 1500, 1 << 20} {
		t.Run(fmt.Sprint(cache, " bytes of cache"), func(t *testing.T) {
			kvtest.Run(t, func(t *testing.T) kvtest.Opener {
				address := newVolume(t)
				return func() kv.Store { return writer(t, address, cache) }
			})
		})
	}
}

func TestScaleOnlyTheLatestWriterCommits(t *testing.T) {
	address := newVolume(t)
	first, second := writer(t, address, 0), writer(t, address, 0)
	if err := first.Commit([]kv.Change{{Key: "a", Value: []byte{1}}}); !errors.Is(err, ErrFenced) {
		t.Errorf("the former writer's commit gives %v", err)
	}
	kvtest.Model{}.Require(t, second)
	must(t, errors.Join(first.Close(), second.Commit(nil), second.Close()))
}

// Under this isolation the lease's own updates make commits fail with 40001, as they do in the distributed databases.
func TestScaleSerializationFailuresAreRetried(t *testing.T) {
	s := writer(t, newVolume(t)+"&default_transaction_isolation=serializable", 0)
	rival, err := s.pool.Begin(t.Context())
	must(t, err)
	_, err = rival.Exec(t.Context(), "UPDATE cdmifs_state SET beat = beat + 1")
	must(t, err)
	var ending sync.WaitGroup
	ending.Go(func() {
		time.Sleep(300 * time.Millisecond)
		err = rival.Commit(t.Context())
	})
	commitErr := s.Commit([]kv.Change{{Key: "a", Value: []byte{1}}})
	ending.Wait()
	must(t, errors.Join(err, commitErr))
	kvtest.Model{"a": {1}}.Require(t, s)
	must(t, s.Close())
}
