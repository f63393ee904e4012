package kv_test

import (
	"errors"
	"log/slog"
	"testing"

	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/kv/badgerkv"
	"cdmifs/store/internal/kv/kvtest"
	"cdmifs/store/internal/wire"
)

func openEncrypted(t *testing.T, dir string) kv.Store {
	store, err := badgerkv.Open(dir, badgerkv.Writable, make([]byte, 32), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	return store
}

func TestSignedAndEncrypted(t *testing.T) {
	kvtest.Run(t, func(t *testing.T) kvtest.Opener {
		dir := t.TempDir()
		return func() kv.Store { return kv.Signed(openEncrypted(t, dir), []byte("secret")) }
	})
}

func TestAValueUnderAnotherKeyIsRefused(t *testing.T) {
	base := openEncrypted(t, t.TempDir())
	signed := kv.Signed(base, []byte("secret"))
	err := signed.Commit([]kv.Change{{Key: "a", Value: []byte("value")}})
	stored, getErr := base.Get("a")
	if err = errors.Join(err, getErr, base.Commit([]kv.Change{{Key: "b", Value: stored}})); err != nil {
		t.Fatal(err)
	}
	_, getErr = signed.Get("b")
	if err = kv.Each(signed, "b", func(_, _ []byte) error { return nil }); !errors.Is(getErr, wire.ErrCorrupt) || !errors.Is(err, wire.ErrCorrupt) || signed.Close() != nil {
		t.Errorf("reading it gives %v and %v", getErr, err)
	}
}
