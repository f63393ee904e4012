package badgerkv

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2/z"

	"cdmifs/store/internal/wire"
)

// checkTables opens each table ahead of Badger, which does that in goroutines of
// its own and ends the process if one is damaged at its end.
func checkTables(dir string, opts *badger.Options) error {
	file, err := os.Open(filepath.Join(dir, badger.ManifestFilename))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it was only read
	manifest, _, err := badger.ReplayManifestFile(file, opts.ExternalMagicVersion, *opts)
	if err != nil {
		return fmt.Errorf("%w: %q: %.200s", wire.ErrCorrupt, file.Name(), err.Error())
	}
	for id := range manifest.Tables {
		path := table.NewFilename(id, dir)
		mapped, err := z.OpenMmapFile(path, os.O_RDONLY, 0)
		if info, statErr := os.Stat(path); errors.Is(statErr, fs.ErrNotExist) || (statErr == nil && info.Size() == 0) || (err == nil && !opens(mapped)) {
			return fmt.Errorf("%w: the table %q is missing or unreadable", wire.ErrCorrupt, path)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func opens(mapped *z.MmapFile) (sound bool) {
	defer func() {
		_ = recover()        // and sound stays false
		_ = mapped.Close(-1) // it was only read
	}()
	t, err := table.OpenTable(mapped, table.Options{ChkMode: options.OnBlockRead})
	return err == nil && len(t.Biggest()) > 0
}
