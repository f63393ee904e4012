package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"cdmifs/store/internal/chunks"
)

// This file holds what a backup client must know of a volume before it relies on the files there.

// MayHaveDamage reports whether some chunk is known to be damaged, or some pack is missing or cut short. If not,
// Pinned.Damaged is false for every file. It lists the packs and reads none.
func (v *Volume) MayHaveDamage() (bool, error) {
	view, err := v.meta.View()
	if err != nil {
		return false, err
	}
	defer view.Close()
	return v.chunks.MayHaveDamage(view)
}

// Damaged reports whether the file uses a chunk that is known to be damaged, or whose pack is missing or cut short.
// It reads the file's map and the index, but no data.
func (p *Pinned) Damaged() (bool, error) {
	err := p.volume.pages.Walk(p.content, func(key chunks.Key, _ int64) (bool, error) {
		length, err := p.volume.chunks.Have(key)
		if err == nil && length == 0 {
			return false, ErrCorrupt
		}
		return true, err
	})
	if errors.Is(err, ErrCorrupt) {
		return true, nil
	}
	return false, err
}

// StoreDirs describes first the store's directory and then those in it, which may be links to other disks.
func (v *Volume) StoreDirs() ([]fs.FileInfo, error) {
	var dirs []fs.FileInfo
	for _, name := range []string{"", packsName, metaName, rootsName} {
		info, err := os.Stat(filepath.Join(v.dir, name))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, err
		}
		dirs = append(dirs, info)
	}
	return dirs, nil
}

// HasLock reports whether the inode has a retention period or a hold of its own.
func (r Roles) HasLock() bool { return r&hasLock != 0 }
