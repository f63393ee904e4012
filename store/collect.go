package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/kv/badgerkv"
)

// Progress tells how far a long task is in its present phase.
type Progress struct {
	Phase string `json:"Phase"`
	Done  int64  `json:"Done"`
	Total int64  `json:"Total"` // zero if unknown
}

// Collected is what a collection gave back.
type Collected struct {
	FreedBytes     int64 `json:"FreedBytes"`
	DroppedChunks  int64 `json:"DroppedChunks"`
	RemovedPacks   int64 `json:"RemovedPacks"`
	RewrittenPacks int64 `json:"RewrittenPacks"`
	// Warnings has a line for each of the first packs that had to be left alone.
	Warnings string `json:"Warnings,omitempty"`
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
	return v.inRun(ctx, thorough, progress, func(run *chunks.Run) error {
		c := &v.collector
		began := time.Now()
		unseen := c.sinceThorough.Load()
		released, err := v.markAndSweep(ctx, run)
		err = endingRefusal(err)
		if thorough && err == nil {
			c.sinceThorough.Add(-unseen)
			err = v.compactMeta()
		}
		if ctx.Err() == nil {
			c.finish(released, time.Since(began), fullOr(err))
			c.recovered.Store(c.recovered.Load() && err != nil)
			v.changes.signal()
			notify(v.locks.due)
		}
		return err
	})
}

// Recompress rewrites at a higher level the packs that were last written before a time.
func (v *Volume) Recompress(ctx context.Context, before time.Time, progress func(Progress)) (total Collected, err error) {
	const round = 10 * time.Minute // after which a collection can have its turn
	for more := true; more && err == nil; {
		var part Collected
		part, err = v.inRun(ctx, false, progress, func(run *chunks.Run) (err error) {
			if err = v.commit(); err == nil {
				more, err = run.Recompress(ctx, before, time.Now().Add(round), v.opts.Memory < DefaultMemory/2)
			}
			return err
		})
		total.FreedBytes, total.RewrittenPacks = total.FreedBytes+part.FreedBytes, total.RewrittenPacks+part.RewrittenPacks
	}
	return total, err
}

func take(ctx context.Context, turn chan struct{}) error {
	select {
	case turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (v *Volume) runConfig(progress func(Progress)) chunks.RunConfig {
	return chunks.RunConfig{
		Memory: v.budget.collector, ScratchDir: v.dir, Commit: v.commit, View: v.meta.View, Progress: reporter(progress),
		Remote: v.bucket != nil, Secure: v.secureRemoval,
		NeedRoom: func(bytes int64) bool {
			return v.space != nil && v.space.Make(bytes+metaRoom(0)/4, bytes+metaRoom(v.metaBytes.Load())) == nil
		},
	}
}

// secureRemoval keeps the bucket enough for a recovery, and a writer that was replaced from removing its successor's packs.
func (v *Volume) secureRemoval() error {
	if err := v.checkPlace(); err != nil {
		return err
	}
	if v.bucket != nil {
		if err := v.settle(); err != nil {
			return err
		}
	}
	return v.fence()
}

// inRun does work that removes packs. Only one such runs at a time.
func (v *Volume) inRun(ctx context.Context, thorough bool, progress func(Progress), work func(*chunks.Run) error) (Collected, error) {
	if err := v.writable(); err != nil {
		return Collected{}, err
	} else if err := take(ctx, v.collector.turn); err != nil {
		return Collected{}, err
	}
	defer func() { <-v.collector.turn }()
	if err := v.checkPlace(); err != nil {
		return Collected{}, err
	}
	if v.chunks.Held() {
		return Collected{}, fmt.Errorf("%w; try again when that has ended", errPacksHeld)
	}
	// Packs that are begun during the run are spared, so older chunks go out first.
	if err := v.commit(); err != nil {
		return Collected{}, err
	}
	config := v.runConfig(progress)
	config.Thorough = thorough
	run := v.chunks.Begin(config)
	defer run.End()
	err := endingRefusal(fullOr(work(run)))
	v.reclaimFreedBlocks()
	return collectedBy(&run.Result), err
}

// endingRefusal keeps a server's refusal, such as of keys that may not delete, from passing for an outage. Every
// repetition of the run would read all metadata, only to be refused again.
func endingRefusal(err error) error {
	if errors.Is(err, ErrRefused) {
		return errors.New(err.Error())
	}
	return err
}

func collectedBy(r *chunks.Result) Collected {
	warnings := r.Left
	if more := r.LeftCount - len(r.Left); more > 0 {
		warnings = append(warnings, fmt.Sprintf("%d more packs were left alone", more))
	}
	return Collected{
		FreedBytes: r.FreedBytes, DroppedChunks: r.DroppedChunks,
		RemovedPacks: r.RemovedPacks, RewrittenPacks: r.RewrittenPacks, Warnings: strings.Join(warnings, "\n"),
	}
}

// verifyMeta stops all changes if the metadata is damaged.
func (v *Volume) verifyMeta() error {
	err := v.meta.Verify()
	if err == nil || errors.Is(err, ErrUnreachable) {
		return err
	}
	return v.fail(err)
}

// isCompactionWorthwhile reports whether the metadata may hold megabytes of what was replaced or deleted.
func (v *Volume) isCompactionWorthwhile() bool {
	const minGarbage = 4 << 20
	size := v.metaBytes.Load()
	return min(v.uncompacted.Load(), size) >= minGarbage && size <= badgerkv.MaxCompacted
}

// compactMeta never draws on the reserve, since another program could take that room first.
func (v *Volume) compactMeta() error {
	if !v.isCompactionWorthwhile() {
		return nil
	}
	uncompacted := v.uncompacted.Load()
	compacted, err := v.meta.Compact()
	if err != nil {
		return v.fail(err)
	}
	if compacted {
		v.uncompacted.Add(-uncompacted)
		v.measureMeta()
	}
	return nil
}

// markAndSweep returns the estimate of garbage that it has dealt with.
//
// Every map that can be current after the commit is made of chunks that the
// commit names or that the run saw a writer use. Writers that began before the
// run finish before the commit. Those that share from a map that the commit no
// longer has finish before the sweep.
func (v *Volume) markAndSweep(ctx context.Context, run *chunks.Run) (released int64, err error) {
	v.pins.watch()
	view, released, err := v.commitToMark(ctx)
	pinned := v.pins.seen()
	if err != nil {
		return 0, err
	}
	defer view.Close()
	v.awaitDerivations()
	if err := v.verifyMeta(); err != nil {
		return 0, err
	}
	if err := v.checkRoots(); err != nil {
		return 0, fmt.Errorf("nothing was deleted: %w", err)
	}
	m := v.newMarker(ctx, view, run.Mark)
	err = m.everything(run.Progress)
	for i := 0; i < len(pinned) && err == nil; i++ {
		err = m.content(pinned[i].content)
		if !pinned[i].isInUse(view) {
			pinned[i].noteSpared()
		}
	}
	if err != nil {
		return 0, fmt.Errorf("nothing was deleted: %w", err)
	}
	if err := run.Sweep(ctx, view); err != nil {
		return 0, err
	}
	return released, v.dropDeadClaims(ctx, view)
}

// commitToMark waits for a snapshot that is being taken, which relies on an older commit.
func (v *Volume) commitToMark(ctx context.Context) (view kv.View, released int64, err error) {
	if err := take(ctx, v.snapshots.turn); err != nil {
		return nil, 0, err
	}
	defer func() { <-v.snapshots.turn }()
	v.awaitDerivations()
	if err := v.storeFiles(finishedFiles); err != nil {
		return nil, 0, err
	}
	released = v.collector.released.Load()
	if err := v.commit(); err != nil {
		return nil, 0, err
	}
	view, err = v.meta.View()
	return view, released, err
}

func (v *Volume) awaitDerivations() {
	v.deriving.Lock()
	defer v.deriving.Unlock()
}

// checkRoots fails if roots/ holds a snapshot that the metadata does not know.
func (v *Volume) checkRoots() error {
	if err := v.findStrayRoots(); err != nil {
		return err
	}
	return v.strayRoots()
}
