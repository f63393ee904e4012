// Package integration tests the built binary on real mounts, as its users meet it.
package integration

import (
	"bytes"
	"errors"
	"os"
	"testing"

	"cdmifs/integration/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

var must = rig.Must

func open(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	file, err := os.OpenFile(path, flags, 0o644)
	must(t, err)
	t.Cleanup(func() { _ = file.Close() }) // most tests have closed it
	return file
}

func writeAt(t *testing.T, file *os.File, data []byte, off int64) {
	t.Helper()
	_, err := file.WriteAt(data, off)
	must(t, err)
}

func expectContent(t *testing.T, path string, want []byte) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s: read %d bytes, %v; want %d, or other bytes", path, len(got), err, len(want))
	}
}

func expectErr(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s gave %v, want %v", what, got, want)
	}
}
