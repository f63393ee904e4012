package space

import (
	"fmt"
	"math"

	"golang.org/x/sys/unix"
)

// packsDisk is the filesystem of the packs, if that is another than the store's. It needs no reserve, since a pack
// that cannot grow does no harm. New data only has to leave a margin there for the collector.
type packsDisk struct {
	// dir is empty if the packs share the store's filesystem.
	dir    string
	margin int64
}

// WatchPacks makes new data leave a margin on the filesystem of a directory too, if that is not the store's.
func (g *Guard) WatchPacks(dir string, margin int64) error {
	var packs, reserve unix.Stat_t
	if err := unix.Stat(dir, &packs); err != nil {
		return fmt.Errorf("find the disk of the packs: %w", err)
	}
	if err := unix.Fstat(int(g.file.Fd()), &reserve); err != nil {
		return fmt.Errorf("find the store's disk: %w", err)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if packs.Dev != reserve.Dev {
		g.packs = packsDisk{dir: dir, margin: margin}
	}
	return nil
}

// room takes a filesystem that cannot be measured for one with room. Writing to it says what is wrong.
func (p packsDisk) room() int64 {
	if p.dir == "" {
		return math.MaxInt64
	}
	disk, err := Stat(p.dir)
	if err != nil || disk.Total == 0 {
		return math.MaxInt64
	}
	return max(0, disk.Free-p.margin)
}
