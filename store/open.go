package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"runtime"

	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/content"
	"cdmifs/store/internal/filemap"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/lru"
	"cdmifs/store/internal/manifest"
	"cdmifs/store/internal/roots"
)

// Open opens the volume in dir, which no other process may have open.
func Open(dir string, opts Options) (*Volume, error) {
	v, err := newUnopened(dir, opts)
	if err != nil {
		return nil, err
	}
	if err := v.open(v.lockStore, v.loadConfig, v.openDatabase, v.unlockKey, v.openBucket, v.openMeta, v.claimPacks,
		v.holdParts, v.openTree, v.noteAbsentPacks, v.checkAge, v.purgeOrphans, v.finishIntents); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	v.life = ctx
	v.stop = stop
	if v.Follows() {
		v.follow(ctx)
	} else if !opts.ReadOnly {
		v.background.Go(func() { v.commitWhenChanged(ctx) })
		v.background.Go(func() { v.mirrorWhenUnsettled(ctx) })
		v.background.Go(func() { v.retryPostponed(ctx) })
		if opts.Serves && v.hasToken() {
			v.background.Go(func() { v.renewWhileChanged(ctx) })
		}
		if top, _ := v.Attr(drafts); top.Entries > 0 { // damage is for Check to report
			before := v.NextIno()
			v.background.Go(func() { v.discardDrafts(ctx, before) })
		}
	}
	return v, nil
}

func newUnopened(dir string, opts Options) (*Volume, error) {
	opts.Memory = cmp.Or(opts.Memory, DefaultMemory)
	opts.Cache = cmp.Or(opts.Cache, defaultCache)
	opts.Patience = cmp.Or(opts.Patience, defaultPatience)
	if opts.Memory < MinMemory {
		return nil, fmt.Errorf("a volume needs at least %d MiB of memory", MinMemory>>20)
	}
	if opts.Log == nil {
		opts.Log = slog.New(slog.DiscardHandler)
	}
	path, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	return &Volume{
		storeDir: storeDir{path: path, dir: path}, metaDir: filepath.Join(path, metaName),
		opts: opts, budget: newBudget(opts.Memory), log: opts.Log,
	}, nil
}

func (v *Volume) open(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			err = fullOr(err)
			return errors.Join(err, v.closeParts())
		}
	}
	return nil
}

func (v *Volume) loadConfig() (err error) {
	if v.config, err = readConfig(v.dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if !v.opts.Create {
		return fmt.Errorf("%q is %w: it has no %s", v.path, errNotVolume, configName)
	}
	if _, err = v.format(&Layout{Encrypt: v.opts.Encrypt}); err == nil {
		v.log.Info("made a new volume", "store", v.path)
	}
	return err
}

func (v *Volume) openTree() (err error) {
	if v.totals, err = loadTotals(v.meta); errors.Is(err, errNoMetadata) {
		return v.noMetadata()
	} else if err != nil {
		return v.adviseRecovery(fmt.Errorf("read the volume's totals: %w", err))
	}
	v.tree = kv.NewLayer(v.meta)
	v.nodes = lru.New[Ino](v.budget.nodes, (*node).memory, nil)
	workers := min(runtime.NumCPU(), int(v.opts.Memory>>26))
	v.recorded = v.totals
	v.shown.Store(new(v.totals))
	v.inodes.Store(v.totals.inodes)
	v.metaBytes.Store(v.meta.Size())
	v.uncompacted.Store(v.metaBytes.Load()) // What earlier mounts have replaced is not recorded.
	v.changes.init(v.totals)
	v.behind.init(workers)
	v.journal.first, v.journal.next, v.journal.wake = v.totals.firstEvent, v.totals.nextEvent, make(chan struct{}, 1)
	v.collector.init(v.totals)
	v.owner.due = make(chan struct{}, 1)
	v.orphans.waiting = map[Ino]*node{}
	v.readers, v.stagers = make(chan struct{}, 2*workers), make(chan struct{}, mostStaged/stageStep)
	blobs, err := v.openBlobs()
	if err != nil {
		return err
	}
	localPacksIn := v.dir
	if v.bucket != nil {
		localPacksIn = ""
	}
	v.chunks, err = chunks.Open(chunks.Config{
		Volume: v.config.volume, Meta: v.meta, Blobs: blobs, Key: v.key.For("packs"), Shared: v.bucket != nil && v.database != nil, Refresh: v.catchUp,
		StoreDir:   localPacksIn,
		CacheBytes: v.budget.frames, Workers: workers, ReadOnly: v.opts.ReadOnly, Log: v.log,
		MakeRoom: func(bytes int64) bool { return v.space.Yield(bytes) }, Changed: v.changes.signal, Overdue: v.changes.hurry,
	})
	if err != nil {
		return err
	}
	v.pages = filemap.NewPages(v.chunks, v.budget.pages, v.collector.release)
	v.manifests = manifest.NewPages(v.chunks, v.budget.pages)
	if err := errors.Join(v.loadSnapshots(), v.loadLocks()); err != nil {
		return v.adviseRecovery(err)
	}
	v.content = content.New(v.config.cutter, v.chunks, v.pages, workers)
	if !v.opts.ReadOnly {
		v.measureMeta()
		_ = v.space.Admit(0, 0) // fills the reserve; a full disk must still mount
	}
	return nil
}

// checkAge keeps old metadata from being built on: the snapshots that it lacks would be lost.
func (v *Volume) checkAge() error {
	if v.opts.ReadOnly && (v.bucket != nil || v.database != nil) { // the writer may be taking one
		v.snapshots.strays.Store(new([]roots.ID))
		return nil
	} else if err := v.findStrayRoots(); err != nil || v.opts.ReadOnly {
		return err
	}
	return v.refuseOldMetadata()
}

// adviseRecovery names the cure for metadata that cannot be read, unless its server is only away.
func (v *Volume) adviseRecovery(cause error) error {
	if errors.Is(cause, ErrUnreachable) {
		return cause
	}
	return fmt.Errorf("%q: %w; `cdmifs recover` brings back every snapshot", v.path, cause)
}
