package badgerkv

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2"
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
	tableOpts := table.Options{ChkMode: options.OnBlockRead}
	keys, err := badger.OpenKeyRegistry(badger.KeyRegistryOptions{Dir: dir, ReadOnly: true, EncryptionKey: opts.EncryptionKey})
	if err != nil {
		return fmt.Errorf("%w: the keys of %q: %.200s", wire.ErrCorrupt, dir, err.Error())
	}
	if len(opts.EncryptionKey) > 0 {
		if tableOpts.IndexCache, err = ristretto.NewCache(&ristretto.Config[uint64, *fb.TableIndex]{NumCounters: 64, MaxCost: 1, BufferItems: 64}); err != nil {
			return err
		}
		defer tableOpts.IndexCache.Close()
	}
	for id, entry := range manifest.Tables {
		tableOpts.DataKey, _ = keys.DataKey(entry.KeyID) // without it the table does not open
		path := table.NewFilename(id, dir)
		mapped, err := z.OpenMmapFile(path, os.O_RDONLY, 0)
		if info, statErr := os.Stat(path); errors.Is(statErr, fs.ErrNotExist) || (statErr == nil && info.Size() == 0) || (err == nil && !opens(mapped, tableOpts)) {
			return fmt.Errorf("%w: the table %q is missing or unreadable", wire.ErrCorrupt, path)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func opens(mapped *z.MmapFile, opts table.Options) (sound bool) {
	defer func() {
		_ = recover()        // and sound stays false
		_ = mapped.Close(-1) // it was only read
	}()
	t, err := table.OpenTable(mapped, opts)
	return err == nil && len(t.Biggest()) > 0
}
