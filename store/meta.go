package store

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"golang.org/x/sys/unix"

	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/kv/badgerkv"
	"cdmifs/store/internal/space"
)

func (v *Volume) noMetadata() error {
	return fmt.Errorf("%q: %w; the packs are untouched, and `cdmifs recover` brings back every snapshot from them", v.path, errNoMetadata)
}

func (v *Volume) openMeta() error {
	if v.database != nil {
		if v.meta = v.database; v.opts.ReadOnly {
			return v.database.Refresh()
		} else if err := v.openReserve(); err != nil {
			return err
		}
		return v.takeLease()
	} else if !badgerkv.Exists(v.metaDir) {
		return v.noMetadata()
	}
	mode := badgerkv.Writable
	if v.opts.ReadOnly {
		meta, damage, err := v.openBadger(badgerkv.Frozen)
		if mode = badgerkv.Recovered; !errors.Is(err, badgerkv.ErrNeedsRecovery) {
			return v.useMeta(meta, damage, err)
		}
	}
	if err := v.openReserve(); err != nil {
		return err
	}
	return v.useMeta(v.openBadger(mode))
}

func (v *Volume) openReserve() (err error) {
	if errors.Is(unix.Access(v.dir, unix.W_OK), unix.EROFS) {
		return fmt.Errorf("%q is on a read-only filesystem, where a volume mounts only with -o ro, "+
			"and only if it was unmounted properly", v.path)
	}
	v.space, err = space.Open(filepath.Join(v.dir, reserveName), spaceNeeds(0))
	if err != nil {
		return err
	}
	err = v.space.MakeForMount(badgerkv.MemTableSize, metaRoom(0))
	if errors.Is(err, space.ErrNoInodes) {
		return fmt.Errorf("%q: %w; delete some files there", v.path, err)
	}
	if errors.Is(err, ErrNoSpace) {
		return fmt.Errorf("%q: %w and its reserve is spent; free %d MiB there", v.path, err, metaRoom(0)>>20)
	}
	return err
}

// openBadger signs what it encrypts: Badger's own cipher has no tags.
func (v *Volume) openBadger(mode badgerkv.Mode) (_ kv.Store, damage, err error) {
	var secret []byte
	if v.key != nil {
		secret = v.key.For("badger")[:]
	}
	meta, err := badgerkv.Open(v.metaDir, mode, secret, v.log)
	if err != nil {
		return nil, nil, err
	}
	v.badger = meta
	if v.key != nil {
		return kv.Signed(meta, v.key.For("entries")[:]), meta.Damage(), nil
	}
	return meta, meta.Damage(), nil
}

func (v *Volume) useMeta(meta kv.Store, damage, err error) error {
	if errors.Is(err, ErrCorrupt) {
		return fmt.Errorf("%w; -o ro may still show files that are in no snapshot, and then `cdmifs recover` brings back every snapshot", err)
	} else if err != nil {
		return v.explainUnopenedMeta(err)
	}
	if v.meta = meta; damage != nil {
		_ = v.fail(damage) // for the log and the status
	}
	return nil
}

// explainUnopenedMeta advises a recovery only if the fault may lie in the metadata itself.
func (v *Volume) explainUnopenedMeta(cause error) error {
	if v.space != nil {
		if err := v.probeFilesystem(); err != nil {
			return err
		}
	}
	if space.IsFull(cause) || errors.Is(cause, fs.ErrPermission) {
		return fmt.Errorf("%q: %w", v.path, cause)
	}
	return fmt.Errorf("%q: %w; if %s/ is damaged, `cdmifs recover --force` rebuilds it from the snapshots",
		v.path, cause, metaName)
}
