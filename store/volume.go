package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/content"
	"cdmifs/store/internal/crypt"
	"cdmifs/store/internal/filemap"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/kv/badgerkv"
	"cdmifs/store/internal/lru"
	"cdmifs/store/internal/manifest"
	"cdmifs/store/internal/roots"
	"cdmifs/store/internal/space"
)

// Options say how a volume is opened.
type Options struct {
	// Memory is the budget of the whole process; zero means DefaultMemory.
	Memory int64
	// Create makes the volume if its directory is missing or empty.
	Create bool
	// chunks applies to a volume that is made; zero means the default sizes.
	chunks   chunkSizes
	ReadOnly bool
	Atime    AtimeMode
	Log      *slog.Logger
	// Passphrase is called if the volume is encrypted.
	Passphrase func() ([]byte, error)

	// Cache bounds the local copies of packs that are in a bucket, and again those that wait to go there.
	Cache int64
	// Patience is how long a server may fail before calls do.
	Patience time.Duration
	// Serves is for a daemon. It shuts out the store's copies at once, and its Close waits for a database however long that takes.
	Serves bool
	// Waiting, if set, is called while another host has the lease, and ends the wait with an error.
	// It is given the refusal once that host is known to be alive.
	Waiting func(holder string, refusal error) error
}

// Volume is an open volume. It is safe for concurrent use until Close.
type Volume struct {
	dir string
	// metaDir is where the metadata is: elsewhere than usual while it is recovered.
	metaDir string
	opts    Options
	config  config
	budget  budget
	log     *slog.Logger

	remote
	follower follower
	key      *crypt.Key // nil if it is not encrypted

	lock      *os.File
	space     *space.Guard // nil if nothing at all is written
	meta      kv.Store
	tree      *kv.Layer
	chunks    *chunks.Store
	pages     *filemap.Pages
	manifests *manifest.Pages
	content   *content.Engine
	nodes     *lru.Cache[Ino, node]

	// editing is shared by the changes to one file that need no gate. Holding both
	// alone stops all changes.
	editing sync.RWMutex
	// gate is shared by operations that change several records, and held alone
	// for the moment in which a commit takes its picture.
	gate sync.RWMutex
	// moving is held by renames between directories, which could form a loop.
	moving sync.Mutex
	moves  atomic.Uint64
	// aliasing lets one inode at a time take an ID, and aliasKeys guards the change itself.
	aliasing, aliasKeys sync.Mutex
	// deriving is shared while a content map is made from chunks that only the
	// maker knows of. The collector waits for those makers.
	deriving sync.RWMutex

	committer
	changes   changes
	behind    writeBehind
	orphans   orphans
	collector collector
	snapshots snapshots
	locks     locks
	journal   journal
	pins      pins
	watchers  watchers
	stale     atomic.Pointer[func([]Stale)]
	readers   chan struct{} // one token for each goroutine that reads ahead
	stagers   chan struct{} // the same, for those that fetch from a bucket

	inodes     atomic.Int64 // as of now, unlike the totals
	failure    atomic.Pointer[error]
	stop       context.CancelFunc
	background sync.WaitGroup
}

// Open opens the volume in dir, which no other process may have open.
func Open(dir string, opts Options) (*Volume, error) {
	v, err := newUnopened(dir, opts)
	if err != nil {
		return nil, err
	}
	if err := v.open(v.lockStore, v.loadConfig, v.openDatabase, v.unlockKey, v.openBucket, v.openMeta, v.claimPacks, v.openTree,
		v.checkAge, v.purgeOrphans, v.finishIntents); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	if v.stop = stop; v.Follows() {
		v.follow(ctx)
	} else if !opts.ReadOnly {
		v.background.Go(func() { v.commitWhenChanged(ctx) })
		v.background.Go(func() { v.mirrorWhenUnsettled(ctx) })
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
	opts.Memory, opts.Cache, opts.Patience = cmp.Or(opts.Memory, DefaultMemory), cmp.Or(opts.Cache, defaultCache), cmp.Or(opts.Patience, defaultPatience)
	if opts.Memory < MinMemory {
		return nil, fmt.Errorf("a volume needs at least %d MiB of memory", MinMemory>>20)
	}
	if opts.Log == nil {
		opts.Log = slog.New(slog.DiscardHandler)
	}
	dir, err := filepath.Abs(dir)
	return &Volume{dir: dir, metaDir: filepath.Join(dir, metaName), opts: opts, budget: newBudget(opts.Memory), log: opts.Log}, err
}

func (v *Volume) open(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return errors.Join(fullOr(err), v.closeParts())
		}
	}
	return nil
}

func (v *Volume) lockStore() (err error) {
	if v.opts.Create {
		if err := os.MkdirAll(filepath.Dir(v.dir), 0o777); err != nil {
			return fmt.Errorf("make the store: %w", err)
		}
		if err := os.Mkdir(v.dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("make the store: %w", err)
		}
	}
	switch v.lock, err = os.OpenFile(v.dir, os.O_RDONLY|unix.O_DIRECTORY, 0); {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%q is %w: it does not exist", v.dir, errNotVolume)
	case errors.Is(err, unix.ENOTDIR):
		return fmt.Errorf("%q is %w: a store is a directory", v.dir, errNotVolume)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; a store opens only for its owner and root", err)
	case err != nil:
		return err
	}
	if err = unix.Flock(int(v.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("%q: %w", v.dir, ErrInUse)
	}
	return err
}

func (v *Volume) loadConfig() (err error) {
	if v.config, err = readConfig(v.dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if !v.opts.Create {
		return fmt.Errorf("%q is %w: it has no %s", v.dir, errNotVolume, configName)
	}
	_, err = v.format(new(Layout))
	return err
}

func (v *Volume) openTree() (err error) {
	if v.totals, err = loadTotals(v.meta); errors.Is(err, errNoMetadata) {
		return v.noMetadata()
	} else if err != nil {
		return fmt.Errorf("%q: read the volume's totals: %w; `cdmifs recover` brings back every snapshot", v.dir, err)
	}
	v.tree = kv.NewLayer(v.meta)
	v.nodes = lru.New[Ino](v.budget.nodes, (*node).memory, nil)
	workers := min(runtime.NumCPU(), int(v.opts.Memory>>26))
	v.recorded = v.totals
	v.shown.Store(new(v.totals))
	v.inodes.Store(v.totals.inodes)
	v.metaBytes.Store(v.meta.Size())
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
	v.chunks, err = chunks.Open(chunks.Config{
		Volume: v.config.volume, Meta: v.meta, Blobs: blobs, Key: v.key.For("packs"), Shared: v.bucket != nil && v.database != nil, Refresh: v.catchUp,
		CacheBytes: v.budget.frames, Workers: workers, ReadOnly: v.opts.ReadOnly, Log: v.log,
		MakeRoom: func(bytes int64) bool { return v.space.Yield(bytes) }, Changed: v.changes.signal, Overdue: v.changes.hurry,
	})
	if err != nil {
		return err
	}
	v.pages = filemap.NewPages(v.chunks, v.budget.pages)
	v.manifests = manifest.NewPages(v.chunks, v.budget.pages)
	if err := errors.Join(v.loadSnapshots(), v.loadLocks()); err != nil {
		return fmt.Errorf("%q: %w; `cdmifs recover` brings back every snapshot", v.dir, err)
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

// Close makes everything durable. An error means that something was not stored.
// No other call may be under way; handles that are still open end with it.
func (v *Volume) Close() error {
	v.stop()
	v.background.Wait()
	var err error
	if !v.opts.ReadOnly {
		v.mirrorIfUnsettled(context.Background())
		for err = v.commitLast(); errors.Is(err, ErrUnreachable) && v.opts.Serves && v.database != nil; err = v.commitLast() {
			time.Sleep(commitDelay)
		}
		if err == nil && v.opts.Serves && v.outageNow() == nil {
			_ = v.fence() // only the loss of the packs matters
			err = v.writable()
		}
	}
	return errors.Join(err, v.closeParts())
}

func (v *Volume) commitLast() error {
	v.forgetAll()
	v.changes.closing.Store(true)
	return errors.Join(v.storeFiles(everyFile), v.commit(), v.behind.lostWrites())
}

func (v *Volume) closeParts() (err error) {
	v.behind.running.Wait()
	for range cap(v.readers) {
		v.readers <- struct{}{}
	}
	for range cap(v.stagers) {
		v.stagers <- struct{}{}
	}
	if v.chunks != nil {
		err = v.chunks.Close()
	} else if v.bucket != nil {
		v.bucket.Close()
	}
	if v.meta == nil && v.database != nil {
		v.meta = v.database
	}
	if v.meta != nil {
		if v.space != nil { // closing flushes Badger's log
			_ = v.space.MakeForMount(0, badgerkv.MemTableSize+1<<20)
		}
		err = errors.Join(err, v.meta.Close())
	}
	if v.space != nil {
		err = errors.Join(err, v.space.Close())
	}
	if v.lock != nil {
		err = errors.Join(err, v.lock.Close())
	}
	return err
}

// fail stops all changes for good: what the disk holds is no longer known.
func (v *Volume) fail(cause error) error {
	// The cause is only told: a full disk that got this far is no passing ENOSPC.
	err := fmt.Errorf("the volume takes no more changes until it is mounted again: %s", cause.Error())
	if v.failure.CompareAndSwap(nil, &err) {
		v.log.Error("the volume has failed", "cause", cause)
	}
	return v.writable()
}

func (v *Volume) writable() error {
	if v.opts.ReadOnly {
		return ErrReadOnly
	}
	if failure := v.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}
