package store

import (
	"errors"
	"time"

	"cdmifs/store/internal/blob/dirblob"
)

// A rescue is a thorough collection, or just a compaction of the metadata, that writers wait for because the disk is
// full. It is no job: a job would need room for its file.

const (
	// rescueFrom is the garbage that is always worth a rescue. Less has to wait for the collector's rest to end.
	rescueFrom = 1 << 20
	// maxRescues bounds those that one change waits for, since other writers may go on releasing a little.
	maxRescues = 3
	// minRescueRest is the least time between a rescue that has failed and the next.
	minRescueRest = 2 * time.Second
	// roomLookInterval is how often a waiting writer tries again: a rescue frees space as it goes.
	roomLookInterval = 100 * time.Millisecond
)

// withRoom repeats work while it finds the disk full and a collection may make room. The caller holds no lock.
func (v *Volume) withRoom(work func() error) error {
	err := work()
	for rescues := 0; errors.Is(err, ErrNoSpace) && rescues < maxRescues; rescues++ {
		ended := v.startRescue()
		if ended == nil {
			return work() // one may just have ended
		}
		err = retryUntil(ended, work)
	}
	return err
}

// retryUntil repeats work while it finds the disk full, for the last time once ended is closed.
func retryUntil(ended <-chan struct{}, work func() error) error {
	for {
		select {
		case <-ended:
			return work()
		case <-time.After(roomLookInterval):
		}
		if err := work(); !errors.Is(err, ErrNoSpace) {
			return err
		}
	}
}

// startRescue returns a channel that is closed at the end of the rescue, which may be under way already. It returns
// nil if no collection can make room.
func (v *Volume) startRescue() <-chan struct{} {
	c := &v.collector
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.rescuing != nil {
		return c.rescuing
	}
	if v.life == nil || v.life.Err() != nil || time.Now().Before(c.rescueRestUntil) {
		return nil
	}
	collects := v.isCollectionWorthwhile(time.Now().Before(c.restUntil))
	compacts := v.isCompactionWorthwhile() && time.Now().After(c.compactionRestUntil)
	if !collects && !compacts {
		return nil
	}
	c.rescuing = make(chan struct{})
	v.background.Go(func() { v.rescue(collects) })
	return c.rescuing
}

func (v *Volume) isCollectionWorthwhile(resting bool) bool {
	if v.bucket != nil || !v.mayCollectUnasked() || v.chunks.Held() {
		return false
	}
	garbage := v.collector.sinceThorough.Load()
	running := len(v.collector.turn) > 0 // a run borrows from the reserve
	return running || garbage >= rescueFrom || (garbage > 0 && !resting)
}

func (v *Volume) rescue(collects bool) {
	began := time.Now()
	var collected Collected
	var err error
	if collects {
		collected, err = v.Collect(v.life, true, nil)
	} else {
		err = v.verifyMeta() // A compaction would drop a damaged block for good.
		if err == nil {
			err = v.compactMeta()
		}
	}
	if err != nil && v.life.Err() == nil {
		v.log.Error("the disk is full, and garbage could not be collected", "cause", err)
	}
	if err == nil || collected.RemovedPacks > 0 {
		time.Sleep(roomLookInterval) // XFS frees the blocks of deleted files in the background
		v.reclaimFreedBlocks()
	}
	c := &v.collector
	c.mu.Lock()
	defer c.mu.Unlock()
	if v.isCompactionWorthwhile() { // It was declined, and refused writes must not all wait for another try.
		c.compactionRestUntil = time.Now().Add(minRescueRest)
	}
	if err != nil && collected.RemovedPacks == 0 {
		c.rescueRestUntil = time.Now().Add(max(minRescueRest, restFactor*time.Since(began)))
	}
	close(c.rescuing)
	c.rescuing = nil
}

// reclaimFreedBlocks gives the reserve the blocks of deleted packs, before anything else takes them.
func (v *Volume) reclaimFreedBlocks() {
	_ = dirblob.SyncDir(v.dir) // ext4 frees them with its journal's next commit; at worst they come later
	_ = v.space.Admit(0, 0)    // a disk that is still full is no fault
}
