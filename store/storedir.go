package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"cdmifs/store/internal/dirfd"
	"cdmifs/store/internal/kv/badgerkv"
)

// placeTrustedFor is how long changes are admitted after one look at the store's path.
const placeTrustedFor = 20 * time.Millisecond

// storeDir is the store's directory. A volume works through the directory that it opened, so it never touches
// another store that comes to lie at the same path.
type storeDir struct {
	// path names the store in messages. All access goes through dir.
	path string
	dir  string
	// lock holds the flock. It is nil in a volume that works beside another one, or that needs no lock.
	lock *dirfd.Dir
	// parts holds packs/ and meta/ as they were at the opening, unless they are on servers.
	parts map[string]*dirfd.Dir
	// badger is the metadata, if that is local. It can tell when its files are overwritten.
	badger *badgerkv.Store
	// packsAbsent means that packs/ was empty at the opening, although the metadata names packs.
	packsAbsent bool
	// inPlaceAt is when the path was last seen to lead here, as the time since processStart.
	inPlaceAt atomic.Int64
	toldMoved atomic.Bool
}

var processStart = time.Now()

func (v *Volume) lockStore() (err error) {
	if v.opts.Create {
		if err := os.MkdirAll(filepath.Dir(v.path), 0o777); err != nil {
			return fmt.Errorf("make the store: %w", err)
		}
		if err := os.Mkdir(v.path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("make the store: %w", err)
		}
	}
	v.lock, err = dirfd.Open(v.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%q is %w: it does not exist", v.path, errNotVolume)
	case errors.Is(err, unix.ENOTDIR):
		return fmt.Errorf("%q is %w: a store is a directory", v.path, errNotVolume)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; a store opens only for its owner and root", err)
	case err != nil:
		return err
	}
	v.dir = v.lock.Path()
	v.metaDir = filepath.Join(v.dir, metaName)
	err = unix.Flock(int(v.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("%q: %w", v.path, ErrInUse)
	}
	if err != nil {
		return v.unfitFilesystem("file locks", err)
	}
	return nil
}

// holdParts guards packs/ and meta/ as the store itself is guarded, since each can be replaced alone.
func (v *Volume) holdParts() error {
	v.parts = map[string]*dirfd.Dir{}
	if !v.config.hasDatabase() {
		if err := v.holdPart(metaName); err != nil {
			return err
		}
	}
	if v.config.hasBucket() {
		return nil
	}
	if !v.opts.ReadOnly { // If it is missing, its packs count as damaged, and new ones need a place.
		_ = os.Mkdir(filepath.Join(v.dir, packsName), 0o700)
	}
	err := v.holdPart(packsName)
	if v.opts.ReadOnly {
		return nil
	}
	if err != nil {
		return fmt.Errorf("%w; if %s/ lies on another disk, mount that first", err, packsName)
	}
	return v.space.WatchPacks(v.packsDir(), packRoom)
}

func (v *Volume) holdPart(name string) error {
	dir, err := dirfd.Open(filepath.Join(v.dir, name))
	if err != nil {
		return err
	}
	v.parts[name] = dir
	return nil
}

func (v *Volume) releaseParts() (err error) {
	for _, dir := range v.parts {
		err = errors.Join(err, dir.Close())
	}
	return err
}

// noteAbsentPacks finds a packs/ that is the mount point of a disk that is away. The volume still opens, since its
// packs may really be lost, and then new backups heal it.
func (v *Volume) noteAbsentPacks() error {
	if v.bucket != nil || v.chunks.Counts().Packs == 0 {
		return nil
	}
	names, err := firstNames(v.packsDir())
	v.packsAbsent = errors.Is(err, fs.ErrNotExist) || (err == nil && len(names) == 0)
	return nil
}

func (v *Volume) absentPacksFailure() error {
	if !v.packsAbsent {
		return nil
	}
	return fmt.Errorf("%q had none of the volume's packs; if they are on a disk that is away, unmount the volume "+
		"before you write to it, and mount that disk; if they are lost, `cdmifs scrub` names the files",
		filepath.Join(v.path, packsName))
}

// packsDir leads to packs/.
func (v *Volume) packsDir() string {
	if dir := v.parts[packsName]; dir != nil {
		return dir.Path()
	}
	return filepath.Join(v.dir, packsName)
}

func (v *Volume) unlockStore() error {
	if v.lock == nil {
		return nil
	}
	v.dir = v.path // the descriptor's number may be used again
	return v.lock.Close()
}

// checkPlace fails while the store's path, or that of a part, leads elsewhere than at the opening. New backups would
// then go where nobody looks for them. What was accepted before is still committed.
func (v *Volume) checkPlace() error {
	err := v.displacement()
	if err == nil {
		v.inPlaceAt.Store(int64(time.Since(processStart)))
		v.toldMoved.Store(false)
		return nil
	}
	v.inPlaceAt.Store(-int64(placeTrustedFor))
	if !v.toldMoved.Swap(true) {
		v.log.Error("the store is no longer in its place", "cause", err)
	}
	return err
}

func (v *Volume) displacement() error {
	if moved := v.displacedPath(); moved != "" {
		return fmt.Errorf("%q was moved, deleted or mounted over while the volume was in use, so the volume takes no "+
			"changes; put it back, or unmount the volume and mount the right store", moved)
	}
	if v.badger == nil {
		return nil
	}
	return v.badger.CheckNotOverwritten()
}

func (v *Volume) displacedPath() string {
	if v.lock != nil && v.lock.Left(v.path) {
		return v.path
	}
	for name, dir := range v.parts {
		if dir.Left(filepath.Join(v.dir, name)) {
			return filepath.Join(v.path, name)
		}
	}
	return ""
}

// checkPlaceLately is checkPlace for every change, which cannot afford a look each time.
func (v *Volume) checkPlaceLately() error {
	if time.Since(processStart)-time.Duration(v.inPlaceAt.Load()) < placeTrustedFor {
		return nil
	}
	return v.checkPlace()
}
