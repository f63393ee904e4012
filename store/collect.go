package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/pack"
)

// Progress tells how far a long task is in its present phase.
type Progress struct {
	Phase string
	Done  int64
	Total int64 // zero if unknown
}

// Collected is what a collection gave back.
type Collected struct {
	FreedBytes     int64
	DroppedChunks  int64
	RemovedPacks   int64
	RewrittenPacks int64
}

func reporter(progress func(Progress)) func(phase string, done, total int64) {
	return func(phase string, done, total int64) {
		if progress != nil {
			progress(Progress{phase, done, total})
		}
	}
}

// Collect gives back the space of all chunks that no file uses, while other work
// goes on. If it cannot tell what is in use, it deletes nothing.
// A thorough run rewrites packs for a smaller gain.
func (v *Volume) Collect(ctx context.Context, thorough bool, progress func(Progress)) (Collected, error) {
	if err := v.writable(); err != nil {
		return Collected{}, err
	}
	c := &v.collector
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return Collected{}, ctx.Err()
	}
	// Packs that are begun during the run are spared, so older chunks go out first.
	if err := v.commit(); err != nil {
		return Collected{}, err
	}
	run := v.chunks.Begin(chunks.RunConfig{
		Memory: v.budget.collector, ScratchDir: v.dir, Thorough: thorough,
		Commit: v.commit, View: v.meta.View, Progress: reporter(progress),
		NeedRoom: func(bytes int64) bool {
			return v.space.Make(bytes+metaRoom(0)/4, bytes+metaRoom(v.metaBytes.Load())) == nil
		},
	})
	defer run.End()
	began := time.Now()
	released, err := v.markAndSweep(ctx, run)
	err = fullOr(err)
	if ctx.Err() == nil {
		c.finish(released, time.Since(began), err)
		v.changes.signal()
	}
	_ = v.space.Admit(0, 0) // takes the reserve back before anything else has the room
	r := run.Result
	return Collected{r.FreedBytes, r.DroppedChunks, r.RemovedPacks, r.RewrittenPacks}, err
}

// markAndSweep returns the estimate of garbage that it has dealt with.
//
// Every map that can be current after the commit is made of chunks that the
// commit names or that the run saw a writer use. Writers that began before the
// run finish before the commit. Those that share from a map that the commit no
// longer has finish before the sweep.
func (v *Volume) markAndSweep(ctx context.Context, run *chunks.Run) (released int64, err error) {
	v.awaitDerivations()
	if err := v.storeFiles(finishedFiles); err != nil {
		return 0, err
	}
	released = v.collector.released.Load()
	if err := v.commit(); err != nil {
		return 0, err
	}
	view, err := v.meta.View()
	if err != nil {
		return 0, err
	}
	defer view.Close()
	v.awaitDerivations()
	if err := v.meta.Verify(); err != nil {
		return 0, v.fail(err)
	}
	if err := v.mark(ctx, run, view); err != nil {
		return 0, fmt.Errorf("nothing was deleted: %w", err)
	}
	return released, run.Sweep(ctx, view)
}

func (v *Volume) awaitDerivations() {
	v.deriving.Lock()
	defer v.deriving.Unlock()
}

// eachInode visits the inodes of a commit in order. The record is reused.
func eachInode(ctx context.Context, view kv.Reader, visit func(i *inode, damage error) error) error {
	var record inode
	return kv.Each(view, inodePrefix, func(key, value []byte) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		ino, _ := splitKey(key)
		return visit(&record, record.decode(Ino(ino), value))
	})
}

func (v *Volume) mark(ctx context.Context, run *chunks.Run, view kv.Reader) error {
	sums, err := loadTotals(view)
	if err != nil {
		return err
	}
	// Copies of a big file share its pages, which are then read once. Forgetting
	// them all when there are too many only costs time.
	const visitedCost = 128
	visited, seen := map[pack.ID]struct{}{}, int64(0)
	markChunk := func(key chunks.Key, _ int64) (enter bool, err error) {
		if key.Kind == pack.Tree {
			if _, again := visited[key.ID]; again {
				return false, nil
			}
			if int64(len(visited)) > v.budget.collector/visitedCost {
				clear(visited)
			}
			visited[key.ID], err = struct{}{}, ctx.Err()
		}
		return true, cmp.Or(err, run.Mark(key))
	}
	err = eachInode(ctx, view, func(i *inode, damage error) error {
		seen++
		run.Progress("marking", seen, sums.inodes)
		if damage != nil {
			return damage
		}
		err := v.pages.Walk(i.content, markChunk)
		if errors.Is(err, ErrCorrupt) {
			return fmt.Errorf("replace or delete %q, whose map is damaged: %w", describe(view, i), err)
		}
		return err
	})
	if err == nil && seen != sums.inodes {
		return fmt.Errorf("%w: the metadata lists %d of its %d inodes", ErrCorrupt, seen, sums.inodes)
	}
	return err
}
