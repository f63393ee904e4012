package store

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/kv"
)

// commitDelay is how long a change waits for others to share its commit.
const commitDelay = 2 * time.Second

// committer is the state of commits, which run one at a time.
type committer struct {
	committing sync.Mutex
	begun      atomic.Uint64
	finished   uint64 // the number of the last commit that succeeded
	totals     totals // of the nodes recorded so far
	recorded   totals // as last put in the layer
	// shown is the totals for those who must not wait for a commit.
	shown      atomic.Pointer[totals]
	unmeasured int64 // bytes committed since metaBytes was taken
	metaBytes  atomic.Int64
	// uncompacted counts the bytes committed since the metadata was last compacted. Any may have replaced others.
	uncompacted atomic.Int64

	commits, failedCommits, commitTime atomic.Int64
	// commitFault is why the latest commit failed, unless it succeeded or met an outage.
	commitFault atomic.Pointer[error]
}

// Sync makes every change so far durable, the buffered writes of open files too.
func (v *Volume) Sync() error {
	if v.opts.ReadOnly {
		return nil
	}
	// What can be stored is committed even if something cannot.
	return errors.Join(v.storeFiles(everyFile), v.commit(), v.behind.newLoss())
}

// Commit is Sync without the buffered writes of files that are still open.
func (v *Volume) Commit() error { return v.commit() }

// commit makes durable all that was done before the call, but for buffered
// writes. Callers that wait for the same commit share the next one.
func (v *Volume) commit() error {
	wanted := v.begun.Load() + 1
	v.committing.Lock()
	defer v.committing.Unlock()
	if v.finished >= wanted {
		return v.writable()
	}
	return v.commitLocked(false)
}

// commitInstant commits the tree as it is at one instant, buffered writes and all, and returns that.
func (v *Volume) commitInstant() (kv.View, error) {
	if err := v.storeFiles(everyFile); err != nil {
		return nil, err
	}
	v.committing.Lock()
	defer v.committing.Unlock()
	if err := v.commitLocked(true); err != nil {
		return nil, err
	}
	return v.meta.View()
}

func (v *Volume) commitLocked(instant bool) error {
	if err := v.writable(); err != nil {
		return err
	}
	number, began := v.begun.Add(1), time.Now()
	if err := v.runCommit(instant); err != nil {
		v.failedCommits.Add(1)
		v.changes.signal() // to try again
		return v.noteCommitFault(fullOr(err))
	}
	v.commitFault.Store(nil)
	v.finished = number
	v.commits.Add(1)
	v.commitTime.Add(int64(time.Since(began)))
	return nil
}

// noteCommitFault has changes refused until a commit succeeds. An outage is waited out instead.
func (v *Volume) noteCommitFault(cause error) error {
	if errors.Is(cause, ErrUnreachable) {
		return cause
	}
	if failure := v.writable(); failure != nil {
		return failure
	}
	err := fmt.Errorf("changes cannot be committed, so new ones are refused until the store's disk works again: %w", cause)
	v.commitFault.Store(&err)
	return err
}

func (v *Volume) commitFailure() error {
	if fault := v.commitFault.Load(); fault != nil {
		return *fault
	}
	return nil
}

// runCommit keeps the order that makes a crash harmless: take a picture of the
// tree, make all chunks up to then durable, and only then write the picture.
func (v *Volume) runCommit(instant bool) error {
	if err := v.chunks.RetryStalled(); err != nil { // the picture needs the closed files stored
		return err
	}
	if err := v.freeze(instant); err != nil {
		return err
	}
	batch, err := v.chunks.Prepare(nil)
	if errors.Is(err, chunks.ErrSync) {
		return v.fail(err)
	} else if err != nil {
		return err
	}
	if batch = v.tree.AppendFrozen(batch); len(batch) == 0 {
		return nil
	}
	size := batchBytes(batch)
	if err := v.space.Make(2*size+1<<20, size+metaRoom(v.metaBytes.Load())); err != nil {
		return err
	}
	if err := v.commitMeta(batch); err != nil {
		return err
	}
	v.owner.aged.Store(true)
	notify(v.owner.due)
	v.chunks.Committed()
	v.tree.Committed()
	v.changes.inoCeiling.Store(uint64(v.recorded.inoCeiling))
	v.uncompacted.Add(size)
	v.unmeasured += size
	if v.unmeasured > 1<<20 {
		v.unmeasured = 0
		v.measureMeta()
	}
	return nil
}

// commitMeta can be repeated after an outage. Any other fault is the end of all changes.
func (v *Volume) commitMeta(batch []kv.Change) error {
	err := v.meta.Commit(batch)
	if err != nil && !errors.Is(err, ErrUnreachable) {
		return v.fail(err)
	}
	return err
}

func batchBytes(batch []kv.Change) (size int64) {
	const entryOverhead = 24
	for _, change := range batch {
		size += int64(len(change.Key) + len(change.Value) + entryOverhead)
	}
	return size
}

func (v *Volume) measureMeta() {
	v.metaBytes.Store(v.meta.Size())
	v.space.SetNeeds(spaceNeeds(v.metaBytes.Load()))
}

// freeze sets aside a picture of the tree in which every operation is whole.
func (v *Volume) freeze(instant bool) error {
	// Most of this is done before the gate shuts, so that it shuts briefly.
	if err := v.storeFiles(finishedFiles); err != nil {
		return err
	}
	needed := renamedFiles
	if instant {
		v.editing.Lock()
		defer v.editing.Unlock()
		needed = everyFile
	}
	v.gate.Lock()
	defer v.gate.Unlock()
	if err := v.storeFiles(needed); err != nil {
		return err
	}
	stale := v.newStaleMarker()
	v.recordNodes(stale)
	v.totals.snapshotTotals, v.totals.recovered = stale.finish(instant), v.collector.recovered.Load()

	next, closing := Ino(v.changes.nextIno.Load()), v.changes.closing.Load()
	switch {
	case closing:
		v.totals.inoCeiling = next
	case next > v.totals.inoCeiling-min(v.totals.inoCeiling, inoLead/2):
		v.totals.inoCeiling = next + inoLead
	}
	v.totals.closed, v.totals.released = closing, v.collector.released.Load()
	v.journal.mu.Lock() // not every event is recorded under the gate
	defer v.journal.mu.Unlock()
	v.totals.firstEvent, v.totals.nextEvent = v.journal.first, v.journal.next
	if v.recorded != v.totals {
		v.recorded = v.totals
		v.shown.Store(new(v.totals))
		v.tree.Set(totalsKey, v.totals.encode())
	}
	v.tree.Freeze()
	return nil
}

// commitWhenChanged runs the commits that nobody asks for. It sleeps while
// nothing changes.
func (v *Volume) commitWhenChanged(ctx context.Context) {
	failing := false
	for {
		select {
		case <-ctx.Done():
			return
		case <-v.changes.any:
		}
		urgent := v.changes.urgent
		if failing {
			urgent = nil
		}
		select {
		case <-ctx.Done():
			return
		case <-urgent:
		case <-time.After(commitDelay):
		}
		err := errors.Join(v.storeFiles(staleFiles), v.commit())
		if err != nil && !failing {
			v.log.Error("changes cannot be committed and stay in memory", "cause", err)
		}
		if failing = err != nil; v.failure.Load() != nil {
			return
		}
		if v.behind.cost.Load() > 0 {
			v.changes.signal()
		}
	}
}
