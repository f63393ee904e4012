// Package space keeps a volume working on a full disk. It admits new data only
// while the disk has room for it, and holds a preallocated reserve that it gives
// up, a piece at a time, for work that must not fail: storing what was admitted,
// committing, mounting and collecting.
package space

import (
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// ErrFull means that the disk under the store has no room.
var ErrFull = errors.New("the disk that holds the store is full")

var errReadOnly = errors.New("the disk that holds the store has become read-only; check it, and mount it again")

const (
	// A look at the disk is trusted for this long, or this many bytes.
	trustFor   = 20 * time.Millisecond
	trustBytes = 1 << 20

	// ext4 reports up to this much as free and gives it to nobody.
	withheld = 16 << 20

	growStep = 4 << 20
)

// IsFull reports whether err says that a disk or a quota is exhausted.
func IsFull(err error) bool {
	return errors.Is(err, ErrFull) || errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT)
}

// Needs are the sizes, in bytes, that a guard works to.
type Needs struct {
	Reserve int64 // the reserve when whole
	Floor   int64 // the part of it that only mounting may take
	Margin  int64 // free space that new data must leave
}

// Guard watches the disk under one store.
type Guard struct {
	file *os.File
	full atomic.Bool

	mu      sync.Mutex
	needs   Needs
	held    int64
	spares  spareInodes
	packs   packsDisk
	credit  int64
	checked time.Time

	// promised is held beyond the reserve, for certain writers.
	promised, promisedCredit int64
	promisedChecked          time.Time
}

// Open takes over the reserve at path, and makes it if it is absent.
func Open(path string, needs Needs) (*Guard, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	var stat unix.Stat_t
	if err := unix.Fstat(int(file.Fd()), &stat); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	g := &Guard{file: file, needs: needs, held: stat.Size, spares: newSpareInodes(path)}
	if stat.Blocks*512 < stat.Size/2 { // a copy of the store made it sparse
		if err := g.resize(0); err != nil {
			return nil, errors.Join(err, file.Close())
		}
	}
	return g, nil
}

// SetNeeds changes the sizes, which grow with the volume's metadata.
func (g *Guard) SetNeeds(needs Needs) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.needs = needs
	g.shed()
}

// Disk describes the filesystem under a store.
type Disk struct {
	Total      int64
	Free       int64 // for any user
	usable     int64 // for this process
	freeInodes int64
	readOnly   bool
}

// Stat describes the filesystem that holds path.
func Stat(path string) (Disk, error) {
	var stat unix.Statfs_t
	if err := unix.Statfs(path, &stat); err != nil {
		return Disk{}, fmt.Errorf("measure the store's disk: %w", err)
	}
	return describe(&stat), nil
}

// stat goes by the open reserve, whose name someone may have deleted.
func (g *Guard) stat() (Disk, error) {
	var stat unix.Statfs_t
	if err := unix.Fstatfs(int(g.file.Fd()), &stat); err != nil {
		return Disk{}, fmt.Errorf("measure the store's disk: %w", err)
	}
	return describe(&stat), nil
}

func describe(stat *unix.Statfs_t) Disk {
	unit := int64(stat.Frsize) //nolint:unconvert // 32 bits on some machines
	disk := Disk{Total: int64(stat.Blocks) * unit, Free: int64(stat.Bavail) * unit}
	disk.usable = disk.Free
	disk.readOnly = stat.Flags&unix.ST_RDONLY != 0
	disk.freeInodes = math.MaxInt32
	if stat.Files > 0 { // otherwise the filesystem makes inodes as it needs them
		disk.freeInodes = int64(min(stat.Ffree, math.MaxInt32))
	}
	if os.Geteuid() == 0 {
		disk.usable = max(disk.Free, int64(stat.Bfree)*unit-withheld)
	}
	return disk
}

// Available is the room for new data: what is free beyond the margin and beyond
// what the reserve lacks.
func (g *Guard) Available() (int64, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.available()
}

func (g *Guard) available() (int64, error) {
	disk, err := g.stat()
	if err != nil || !g.spares.enough(disk) {
		return 0, err
	}
	return g.roomOn(disk), nil
}

func (g *Guard) roomOn(disk Disk) int64 {
	room := max(0, disk.Free-g.needs.Margin-max(0, g.target(g.promised)-g.held))
	return min(room, g.packs.room())
}

// OutOfInodes reports whether the lack of inodes keeps new data out.
func (g *Guard) OutOfInodes() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	disk, err := g.stat()
	return err == nil && !g.spares.enough(disk)
}

// Full reports whether the latest admission was refused.
func (g *Guard) Full() bool { return g.full.Load() }

// Admit returns ErrFull unless there is room for size new bytes, beside the
// unstored ones that were admitted before.
func (g *Guard) Admit(size, unstored int64) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.credit -= size; g.credit >= 0 && time.Since(g.checked) < trustFor {
		return nil
	}
	err := g.renewCredit(size + unstored)
	g.full.Store(err != nil)
	return err
}

// renewCredit looks at the disk, which must have room for size bytes.
func (g *Guard) renewCredit(size int64) error {
	g.credit = 0
	disk, err := g.stat()
	switch {
	case err != nil:
		return err
	case disk.readOnly:
		return errReadOnly
	case !g.spares.enough(disk):
		return ErrNoInodes
	}
	room := g.roomOn(disk) - size
	if room < 0 || !g.refill(g.needs.Reserve) {
		return ErrFull
	}
	g.spares.refill(disk)
	g.credit, g.checked = min(room, trustBytes), time.Now()
	return nil
}

// AdmitTrim is Admit for a change that stores a little in order to free more.
// On a full disk such changes may take the first eighth of the reserve.
func (g *Guard) AdmitTrim(size, unstored int64) error {
	err := g.Admit(size, unstored)
	if !errors.Is(err, ErrFull) {
		return err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if disk, _ := g.stat(); g.held+disk.usable-g.promised > g.needs.Reserve/8*7 { // commits turn a part of it into free space
		return nil
	}
	return err
}

// Make gives up as much of the reserve as it takes to have want bytes free. It
// fails if that leaves less than least.
func (g *Guard) Make(least, want int64) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.make(least, want, g.needs.Floor)
}

// MakeForMount is Make with leave to use the floor too.
func (g *Guard) MakeForMount(least, want int64) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.make(least, want, 0)
}

func (g *Guard) make(least, want, floor int64) error {
	for {
		disk, err := g.stat()
		switch {
		case err != nil:
			return err
		case disk.usable >= want, g.held <= floor && disk.usable >= least:
			return g.spares.make(disk)
		case g.held <= floor:
			return ErrFull
		}
		if err := g.giveUp(want-disk.usable, floor); err != nil {
			return err
		}
	}
}

// Yield answers a write that found the disk full, whatever it says is free. It
// gives up at least size bytes, or reports that the reserve is spent.
func (g *Guard) Yield(size int64) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	disk, err := g.stat()
	if err == nil && disk.freeInodes < minInodes && !g.spares.uncounted {
		return g.spares.giveUp(minInodes) > 0
	}
	return g.held > g.needs.Floor && g.giveUp(size, g.needs.Floor) == nil
}

func (g *Guard) giveUp(size, floor int64) error {
	g.credit = 0
	return g.resize(max(floor, g.held-max(size, growStep)))
}

// resize shrinks the reserve. Blocks are free only once that is durable.
func (g *Guard) resize(size int64) error {
	if err := errors.Join(g.file.Truncate(size), g.file.Sync()); err != nil {
		return fmt.Errorf("shrink the reserve: %w", err)
	}
	g.held = size
	return nil
}

// refill grows the reserve to size and reports whether it got there.
func (g *Guard) refill(size int64) bool {
	for g.held < size {
		step := size - g.held
		err := unix.Fallocate(int(g.file.Fd()), 0, g.held, step)
		if errors.Is(err, unix.EOPNOTSUPP) {
			// Zeros would take no room on a filesystem that compresses.
			step = min(step, growStep)
			filler := make([]byte, step)
			_, _ = rand.Read(filler) // never fails
			_, err = g.file.WriteAt(filler, g.held)
		}
		if err != nil && !errors.Is(err, unix.EINTR) {
			_ = g.resize(g.held) // a part may have been allocated; at worst it stays
			return false
		}
		if err == nil {
			g.held += step
		}
	}
	return true
}

// Close takes back as much of the reserve as the disk allows, for the next mount.
func (g *Guard) Close() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if disk, err := g.stat(); err == nil {
		g.refill(min(g.needs.Reserve, g.held+disk.usable-trustBytes))
	}
	g.spares.giveUp(maxSpares)
	return g.file.Close()
}
