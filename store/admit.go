package store

import (
	"errors"
	"time"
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

// Urgent returns the actor for a little bookkeeping that must work on a full disk. It may take a part of the
// reserve, and never waits for a collection.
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

// Promise takes room on the disk, or gives ErrNoSpace. Only a Promised actor can use it. Resize fits it to what is still
// to come, and fails only in growing; with no files it ends the promise. Calls of it do not overlap.
func (v *Volume) Promise(c Coming) (resize func(Coming) error, err error) {
	// Beside its bytes a file takes index entries and records, and one that is joined new chunks at its seams.
	const perFile, slack = 16 << 10, 8 << 20
	var held int64
	resize = func(c Coming) error {
		size := c.Bytes + c.Bytes/32 + c.Files*perFile + min(c.Bytes, c.Joined*v.seamGrowth())
		if !c.Again && c.Files > 0 {
			size += slack
		}
		if size <= held {
			v.space.Release(held - size)
		} else if err := v.space.Promise(size-held, v.behind.cost.Load()); err != nil {
			v.startRescue() // the client comes again
			return err
		}
		held = size
		return nil
	}
	if err := v.writable(); err != nil {
		return resize, err
	}
	return resize, resize(c)
}

// admit precedes every change, with no lock held. Growth is the disk that the change may take; those that take none
// go on when the disk is full. The others wait while a collection can make room.
func (v *Volume) admit(growth int64) error { return Actor{v: v}.admit(growth) }

// admitNow is admit for a caller that the collector may be waiting for.
func (v *Volume) admitNow(growth int64) error { return Actor{v: v}.admitNow(growth) }

func (a Actor) admit(growth int64) error {
	err := a.admitNow(growth)
	if errors.Is(err, ErrNoSpace) && growth > 0 && a.funding != lastRoom {
		err = a.v.withRoom(func() error { return a.admitNow(growth) })
	}
	if errors.Is(err, ErrNoSpace) {
		a.v.tellFull(err)
	}
	return err
}

func (a Actor) admitNow(growth int64) error {
	v := a.v
	if err := v.writable(); err != nil {
		return err
	}
	if err := v.checkPlaceLately(); err != nil {
		return err
	}
	v.changes.operations.Add(1)
	if err := v.keepUpWithCommits(growth); err != nil {
		return err
	}
	if growth == 0 {
		return nil
	}
	if v.uploads != nil {
		if err := v.uploads.AwaitRoom(); err != nil {
			return err
		}
	}
	err := a.fund(growth)
	if !errors.Is(err, ErrNoSpace) {
		return err
	}
	if err := v.drain(); err != nil {
		return err
	}
	return a.fund(growth)
}

// keepUpWithCommits refuses a change that could not become durable. Deleting goes on while commits only lack room.
func (v *Volume) keepUpWithCommits(growth int64) error {
	failure := v.commitFailure()
	mustCommit := failure != nil && (growth > 0 || !errors.Is(failure, ErrNoSpace))
	if mustCommit || v.overdue() {
		return v.commit()
	}
	return nil
}

// drain frees the room that is set aside for data on its way: buffered writes, which may turn out to be duplicates
// or to compress, the ends of open packs, and the spool of a bucket.
func (v *Volume) drain() error {
	if err := v.storeFiles(everyStream); err != nil {
		return err
	}
	if v.uploads == nil {
		return v.sealPacks()
	}
	if v.uploads.Backlog() == 0 {
		return nil
	}
	if err := v.uploads.Settle(); err != nil {
		return err
	}
	return v.commit()
}

// sealPacks frees the blocks that XFS holds beyond the end of a growing file, which can be as many as the file has.
func (v *Volume) sealPacks() error {
	if len(v.collector.turn) > 0 || !v.chunks.HasUnsealedPacks() { // A collection's packs would only be cut short.
		return nil
	}
	v.chunks.ClosePacks()
	return v.commit()
}

// tellFull logs at most once an hour.
func (v *Volume) tellFull(cause error) {
	if last, now := v.toldFull.Load(), time.Now().Unix(); now-last > 3600 && v.toldFull.CompareAndSwap(last, now) {
		v.log.Warn("the store's disk is full, and writes are refused", "cause", cause)
	}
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
