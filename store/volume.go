package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/content"
	"cdmifs/store/internal/crypt"
	"cdmifs/store/internal/dirfd"
	"cdmifs/store/internal/filemap"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/kv/badgerkv"
	"cdmifs/store/internal/lru"
	"cdmifs/store/internal/manifest"
	"cdmifs/store/internal/space"
)

// Options say how a volume is opened.
type Options struct {
	// Memory is the budget of the whole process; zero means DefaultMemory.
	Memory int64
	// Create makes the volume if its directory is missing or empty.
	Create bool
	// Encrypt applies to a volume that Create makes.
	Encrypt bool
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
	storeDir
	// metaDir is where the metadata is: elsewhere than usual while it is recovered.
	metaDir string
	opts    Options
	config  config
	budget  budget
	log     *slog.Logger

	remote
	follower follower
	key      *crypt.Key // nil if it is not encrypted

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
	postponed postponed
	stale     atomic.Pointer[func([]Stale)]
	writeBack atomic.Pointer[func(Ino) error]
	readers   chan struct{} // one token for each goroutine that reads ahead
	stagers   chan struct{} // the same, for those that fetch from a bucket

	inodes   atomic.Int64 // as of now, unlike the totals
	toldFull atomic.Int64 // in Unix seconds
	failure  atomic.Pointer[error]
	// life ends when Close begins. It is nil in a volume that does no background work.
	life       context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
}

// Close makes everything durable. An error means that something was not stored.
// No other call may be under way; handles that are still open end with it.
func (v *Volume) Close() error {
	v.stopBackground()
	var err error
	if !v.opts.ReadOnly {
		v.finishPostponed()
		v.mirrorIfUnsettled(context.Background())
		for err = v.commitLast(); errors.Is(err, ErrUnreachable) && v.opts.Serves && v.database != nil; err = v.commitLast() {
			time.Sleep(commitDelay)
		}
		if err == nil && v.opts.Serves && v.outageNow() == nil {
			_ = v.fence() // only the loss of the packs matters
			err = v.writable()
		}
	}
	return errors.Join(dirfd.Explain(err), v.closeParts())
}

func (v *Volume) stopBackground() {
	v.stop()
	v.background.Wait()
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
	err = dirfd.Explain(err)
	return errors.Join(err, v.releaseParts(), v.unlockStore())
}

// fail stops all changes for good: what the disk holds is no longer known.
func (v *Volume) fail(cause error) error {
	cause = dirfd.Explain(cause)
	// The cause is only told: a full disk that got this far is no passing ENOSPC.
	err := fmt.Errorf("the volume takes no more changes until it is mounted again: %s", cause.Error())
	if v.failure.CompareAndSwap(nil, &err) {
		v.log.Error("the volume has failed", "cause", cause)
		v.giveUpLease()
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
