package space

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// target is the size of the reserve. With any promise it holds the margin too, which another program may take.
func (g *Guard) target(promised int64) int64 {
	if promised == 0 {
		return g.needs.Reserve
	}
	return g.needs.Reserve + promised + g.needs.Margin
}

// Promise adds size bytes to the reserve, where no other program can take them, or returns ErrFull.
func (g *Guard) Promise(size, unstored int64) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	room, err := g.available()
	if err != nil {
		return err
	}
	target := g.target(g.promised + size)
	if room < target-g.target(g.promised)+unstored || !g.refill(g.needs.Reserve) {
		return ErrFull
	}
	if g.held < target {
		switch err := unix.Fallocate(int(g.file.Fd()), 0, g.held, target-g.held); {
		case err == nil:
			g.held = target
		case !errors.Is(err, unix.EOPNOTSUPP): // then it is kept only from the volume's own writers
			_ = g.resize(g.held) // a part may have been allocated; at worst it stays
			return ErrFull
		}
	}
	g.promised, g.credit = g.promised+size, 0
	return nil
}

// Release ends a promise.
func (g *Guard) Release(size int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.promised -= size
	g.shed()
}

// shed gives back what is held for no promise, such as one that a crash has ended.
func (g *Guard) shed() {
	if target := g.target(g.promised); g.held > target+growStep {
		_ = g.resize(target) // at worst it stays until the next time
	}
}

// AdmitPromised is Admit for bytes that were promised. It frees their room if the disk has no other.
func (g *Guard) AdmitPromised(size, unstored int64) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.promisedCredit -= size; g.promisedCredit >= 0 && time.Since(g.promisedChecked) < trustFor {
		return nil
	}
	g.promisedCredit = 0
	if err := g.make(unstored+size, g.needs.Margin+unstored+size+trustBytes, g.needs.Reserve); err != nil {
		return err
	}
	g.promisedCredit, g.promisedChecked = trustBytes, time.Now()
	return nil
}
