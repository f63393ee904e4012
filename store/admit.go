package store

import (
	"cmp"
	"errors"
)

// funding says out of which room an actor's changes are paid.
type funding uint8

const (
	freeRoom funding = iota
	promisedRoom
	lastRoom
)

// Promised returns the actor for changes that Promise has made room for.
func (a Actor) Promised() Actor {
	a.funding = promisedRoom
	return a
}

// Urgent returns the actor for a little bookkeeping that must work on a full disk. It may take a part of the reserve.
func (a Actor) Urgent() Actor {
	a.funding = lastRoom
	return a
}

// Coming is data for which room is to be taken.
type Coming struct {
	// Joined counts those of the Files that will become parts of others.
	Bytes, Files, Joined int64
	// Again means that it had its room before a restart. It then gets that back from a disk that has filled up meanwhile.
	Again bool
}

// Promise takes room on the disk, or gives ErrNoSpace. Only a Promised actor can use it, until release is called.
func (v *Volume) Promise(c Coming) (release func(), err error) {
	// Beside its bytes a file takes index entries and records, and one that is joined new chunks at its seams.
	const perFile, slack = 16 << 10, 8 << 20
	size := c.Bytes + c.Bytes/32 + c.Files*perFile + min(c.Bytes, c.Joined*v.seamGrowth())
	if !c.Again {
		size += slack
	}
	if err := v.writable(); err != nil {
		return nil, err
	} else if err := v.space.Promise(size, v.behind.cost.Load()); err != nil {
		notify(v.collector.wake)
		return nil, err
	}
	return func() { v.space.Release(size) }, nil
}

// admit precedes every change, with no lock held. Growth is the disk that the
// change may take; those that take none go on when the disk is full.
func (v *Volume) admit(growth int64) error { return Actor{v: v}.admit(growth) }

func (a Actor) admit(growth int64) (err error) {
	v := a.v
	if err := v.writable(); err != nil {
		return err
	}
	v.changes.operations.Add(1)
	if v.overdue() {
		if err := v.commit(); err != nil {
			return err
		}
	}
	if growth == 0 {
		return nil
	} else if v.uploads != nil {
		if err := v.uploads.AwaitRoom(); err != nil {
			return err
		}
	}
	if err = a.fund(growth); errors.Is(err, ErrNoSpace) && v.uploads != nil && v.uploads.Backlog() > 0 { // the spool is what fills the disk
		err = cmp.Or(v.uploads.Settle(), v.commit(), a.fund(growth))
	}
	if err != nil {
		notify(v.collector.wake)
	}
	return err
}

func (a Actor) fund(growth int64) error {
	switch unstored := a.v.behind.cost.Load(); a.funding {
	case promisedRoom:
		return a.v.space.AdmitPromised(growth, unstored)
	case lastRoom:
		return a.v.space.AdmitTrim(growth, unstored)
	default:
		return a.v.space.Admit(growth, unstored)
	}
}
