package dirblob

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"cdmifs/store/internal/blob/blobtest"
)

func TestConformance(t *testing.T) {
	// What rsync or a person leaves beside the packs is no pack, and is never collected.
	dir := t.TempDir()
	err := os.Mkdir(filepath.Join(dir, "ab"), 0o700)
	for _, stray := range []string{"notes", "ab/.ab00000000000000.tmp", "ab/AB00000000000000", "ab/cd00000000000000", "ab/ab"} {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, stray), nil, 0o600))
	}
	if err != nil {
		t.Fatal(err)
	}
	blobtest.Run(t, New(dir))
}
