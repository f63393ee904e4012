package kv_test

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"testing"

	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/kv/badgerkv"
	"cdmifs/store/internal/kv/kvtest"
)

func TestLayerFollowsAModel(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	store, err := badgerkv.Open(t.TempDir(), badgerkv.Writable, nil, slog.New(slog.DiscardHandler))
	must(err)
	defer func() { must(store.Close()) }()
	layer, model, rng := kv.NewLayer(store), kvtest.Model{}, rand.New(rand.NewPCG(5, 6))
	commit := func() {
		must(store.Commit(layer.AppendFrozen(nil)))
		layer.Committed()
	}
	for step := range 4000 {
		before := len(model)
		change := model.RandomChange(rng)
		switch {
		case change.Value == nil:
			layer.Delete(change.Key)
		case len(model) > before && rng.IntN(2) == 0:
			layer.Insert(change.Key, change.Value)
		default:
			layer.Set(change.Key, change.Value)
		}
		switch rng.IntN(60) {
		case 0, 1:
			layer.Freeze()
		case 2:
			commit()
		}
		if value, _ := layer.Get(change.Key); !bytes.Equal(value, change.Value) || (value == nil) != (change.Value == nil) {
			t.Fatalf("step %d: %q is %q, want %q", step, change.Key, value, change.Value)
		}
		limit, want := 1+rng.IntN(30), model.List(change.Key[:1], change.Key)
		got, err := layer.List(change.Key[:1], change.Key, limit)
		if must(err); !kvtest.Same(got, want[:min(limit, len(want))]) {
			t.Fatalf("step %d: listed %q, want the first %d of %q", step, got, limit, want)
		}
	}
	layer.Freeze()
	commit()
	model.Require(t, store)
}
