package daemon

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"cdmifs/fs"
	"cdmifs/internal/mounts"
)

// prepare resolves the paths, clears a dead mount, and refuses what cannot work
// before anything is made.
func (c *Config) prepare() (err error) {
	if c.namedStore, err = filepath.Abs(c.Store); err != nil {
		return err
	}
	if c.Store, err = mounts.Resolve(c.Store); err != nil {
		return err
	}
	if owner, foreign := foreignOwner(c.Store); foreign {
		return fmt.Errorf("the store %q belongs to uid %d, who could not use the files that root adds; "+
			"mount it as that user, or take it over with `chown -R root:`", c.Store, owner.UID)
	} else if c.Mount == "" {
		return nil
	} else if c.Mount, err = mounts.Resolve(c.Mount); err != nil {
		return err
	}
	switch {
	case mounts.Within(c.Store, c.Mount):
		return fmt.Errorf("the store %q is inside its own mount point %q, which would hide it; keep the two apart", c.Store, c.Mount)
	case mounts.Within(c.Mount, c.Store):
		return fmt.Errorf("the mount point %q is inside the store %q; keep the two apart", c.Mount, c.Store)
	}
	if err := fs.Available(); err != nil {
		return err
	}
	return clearMountPoint(c.Mount)
}

// watchedStore returns the path that must go on leading to the store. That is the one which the user has named, with
// its symlinks, since the next mount will go by it too.
func (c *Config) watchedStore() string {
	resolved, err := mounts.Resolve(c.namedStore)
	if err != nil || resolved != c.Store {
		return c.Store
	}
	for dir := c.namedStore; c.Mount != "" && dir != "/"; dir = filepath.Dir(dir) {
		if resolved, err := mounts.Resolve(dir); err != nil || mounts.Within(resolved, c.Mount) { // The mount hides it.
			return c.Store
		}
	}
	return c.namedStore
}

func clearMountPoint(point string) error {
	for {
		table, err := mounts.Read()
		m, found := table.At(point)
		switch {
		case err != nil:
			return err
		case !found:
			return checkMountPoint(point)
		case !isDead(m):
			return fmt.Errorf("%q is in use: the volume %q is already mounted there; run `cdmifs umount` on it first", point, m.Store)
		}
		if err := fs.Unmount(point, true); err != nil {
			if table, _ = mounts.Read(); slices.Contains(table, m) { // or else isDead has cleared it
				return fmt.Errorf("clear the mount of a daemon that died: %w", err)
			}
		}
	}
}

func checkMountPoint(point string) error {
	names, err := namesInMountPoint(point)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	if slices.Contains(names, "volume.json") && slices.Contains(names, "packs") {
		return fmt.Errorf("the mount point %q holds a store; the order is `cdmifs mount STORE MNT`", point)
	}
	return err
}

// namesInMountPoint returns only the first few.
func namesInMountPoint(point string) ([]string, error) {
	dir, err := os.OpenFile(point, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if errors.Is(err, unix.ENOTDIR) {
		return nil, fmt.Errorf("the mount point %q is not a directory", point)
	}
	if err != nil {
		return nil, fmt.Errorf("use the mount point: %w", err)
	}
	defer func() { _ = dir.Close() }() // it was only read
	names, err := dir.Readdirnames(16)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("use the mount point: %w", err)
	}
	return names, nil
}

// makeMountPoint warns of files that the mount will hide: a backup may have gone there while nothing was mounted.
func makeMountPoint(point string, notice func(string)) error {
	if err := os.MkdirAll(point, 0o777); err != nil {
		return fmt.Errorf("make the mount point: %w", err)
	}
	names, err := namesInMountPoint(point)
	if err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == "lost+found" })
	if len(names) > 0 {
		notice(fmt.Sprintf("warning: the mount hides the files in %q, such as %q; they are not in the volume, "+
			"and show again when it is unmounted", point, names[0]))
	}
	return nil
}
