package store

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"cdmifs/store/internal/roots"
	"cdmifs/store/internal/wire"
)

// mirror keeps a file in roots/ for each snapshot of the metadata. A file is written
// after the commit of its snapshot and removed before that of the deletion.
type mirror struct {
	files     *roots.Dir
	unsettled atomic.Bool
	wake      chan struct{}
	failure   atomic.Pointer[error]
	strays    atomic.Pointer[[]roots.ID]

	mirroring sync.Mutex
	// mirrored holds the hash of the way to each directory, as its snapshots' files give it.
	mirrored map[Ino][sha256.Size]byte
}

func (m *mirror) init(files *roots.Dir) {
	m.files, m.wake, m.mirrored = files, make(chan struct{}, 1), map[Ino][sha256.Size]byte{}
}

// unsettle says that the way to a directory with snapshots may have changed.
func (t *snapshots) unsettle() {
	if t.tracking.Load() && !t.unsettled.Swap(true) {
		notify(t.wake)
	}
}

// ancestor is one directory on the way from the root to a snapshot's, both included.
type ancestor struct {
	inode // with its name, its permissions and its birth only
	lock  Lock
}

// rootRecord is all that a file says.
type rootRecord struct {
	*snapshot
	lock Lock
	way  []ancestor // from the root down
}

// encodeWay describes dir and the directories above it.
func (v *Volume) encodeWay(dir Ino) (record []byte, err error) {
	v.moving.Lock()
	defer v.moving.Unlock()
	for dir != 0 && len(record) <= roots.MaxRecord/2 {
		n, err := v.locked(dir)
		if err != nil {
			return nil, err
		}
		t := n.Btime
		kept := inode{Attr: Attr{Mode: n.Mode, Owner: n.Owner, Atime: t, Mtime: t, Ctime: t, Btime: t}, home: n.home, access: n.access, inherited: n.inherited}
		lock, err := v.ownLock(n)
		if v.unlock(n); err != nil {
			return nil, err
		}
		record, dir = lock.append(wire.AppendBytes(wire.AppendCounts(record, dir), kept.encode())), kept.home.dir
	}
	if dir != 0 {
		return nil, fmt.Errorf("%w: the way to the directory takes more than %d bytes", ErrNameTooLong, roots.MaxRecord/2)
	}
	return record, nil
}

func decodeRoot(record []byte) (root rootRecord, err error) {
	r := wire.NewReader(record)
	for root.snapshot, root.lock = readSnapshot(&r), readLock(&r); r.More() && err == nil; {
		var next ancestor
		err = next.decode(Ino(r.Uint(uint64(MaxIno))), r.Bytes())
		if next.lock = readLock(&r); !next.Mode.IsDir() || (next.Ino != Root && (next.Ino < FirstIno || checkName(next.home.name) != nil)) {
			r.Fail()
		}
		root.way = append(root.way, next)
	}
	if slices.Reverse(root.way); len(root.way) == 0 || root.way[0].Ino != Root || root.way[len(root.way)-1].Ino != root.dir {
		r.Fail()
	}
	return root, cmp.Or(err, r.End())
}

// mirrorOne brings one file up to date. The caller holds mirroring.
func (v *Volume) mirrorOne(s *snapshot) error {
	way, err := v.encodeWay(s.dir)
	lock, lockErr := v.readLock(s.top())
	if err = cmp.Or(err, lockErr); err != nil {
		return err
	}
	t, record := &v.snapshots, append(lock.append(s.encode()), way...)
	if stored, _ := t.files.Get(s.number()); bytes.Equal(stored, record) { // any fault is mended
		return nil
	}
	if err = v.settle(); err == nil {
		err = v.fence()
	}
	if err == nil {
		_ = v.space.Make(0, metaRoom(0)) // writing says if there is no room
		err = t.files.Put(s.number(), record)
	}
	if t.mirrored[s.dir] != sha256.Sum256(way) || err != nil { // its siblings may differ from it now
		delete(t.mirrored, s.dir)
	}
	return err
}

// mirrorRoots brings up to date the files of the directories whose way has changed, or all files.
func (v *Volume) mirrorRoots(ctx context.Context, all bool) error {
	var err error
	for _, dir := range v.snapshots.dirs() {
		err = cmp.Or(err, v.mirrorDir(ctx, dir, all))
	}
	if err != nil && ctx.Err() == nil {
		err = fmt.Errorf("%s/ is out of date, so a recovery could miss snapshots: %w", rootsName, err)
	}
	if ctx.Err() == nil {
		v.snapshots.failure.Store(&err)
	}
	return cmp.Or(ctx.Err(), err)
}

func (v *Volume) mirrorDir(ctx context.Context, dir Ino, all bool) error {
	t := &v.snapshots
	locked := func(work func() error) error {
		t.mirroring.Lock()
		defer t.mirroring.Unlock()
		if t.newest(dir) == nil {
			delete(t.mirrored, dir)
			return nil
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		return work()
	}
	var list []*snapshot
	err := locked(func() error {
		way, err := v.encodeWay(dir)
		if sum := sha256.Sum256(way); err == nil && (all || t.mirrored[dir] != sum) {
			list, t.mirrored[dir] = t.of(dir, 0, maxSnapshots), sum
		}
		return err
	})
	for i := len(list) - 1; i >= 0 && err == nil; i-- { // a recovery goes by the newest
		err = locked(func() error {
			if t.holding(list[i].top()) != list[i] {
				return nil
			}
			return v.mirrorOne(list[i])
		})
	}
	if err != nil {
		t.mirroring.Lock()
		defer t.mirroring.Unlock()
		delete(t.mirrored, dir)
	}
	return err
}

func (v *Volume) mirrorIfUnsettled(ctx context.Context) (failed bool) {
	if !v.snapshots.unsettled.Swap(false) {
		return false
	}
	err := v.mirrorRoots(ctx, false)
	if err != nil && ctx.Err() == nil {
		v.log.Error("the snapshots' files could not be written", "cause", err)
	}
	if err != nil {
		v.snapshots.unsettle()
	}
	return err != nil
}

func (v *Volume) mirrorWhenUnsettled(ctx context.Context) {
	for rest := time.Duration(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-v.snapshots.wake:
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(rest):
		}
		began := time.Now()
		failed := v.mirrorIfUnsettled(ctx)
		if rest = max(commitDelay, restFactor*time.Since(began)); failed {
			rest = time.Minute
		}
	}
}

// findStrayRoots looks for files of snapshots that the metadata does not know.
func (v *Volume) findStrayRoots() error {
	t := &v.snapshots
	t.mirroring.Lock()
	defer t.mirroring.Unlock()
	ids, err := t.files.List()
	ids = slices.DeleteFunc(ids, func(id roots.ID) bool { return t.holding(Ino(id)<<inoBits) != nil })
	if t.strays.Store(&ids); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// strayRoots says what findStrayRoots found. Their data looks like garbage.
func (v *Volume) strayRoots() error {
	strays := v.snapshots.strays.Load()
	if strays == nil || len(*strays) == 0 {
		return nil
	} else if err := v.refuseOldMetadata(); err != nil {
		return err
	}
	name := rootsName + "/" + (*strays)[0].String()
	if _, err := v.readRoot((*strays)[0]); err != nil {
		return fmt.Errorf("%s is damaged; move it away, or put a copy in its place and run `cdmifs recover --force`", name)
	}
	return fmt.Errorf("%s is one of %d files of snapshots that were deleted or lost; move them away, or run `cdmifs recover --force` "+
		"to bring them back and give up all that is in no snapshot", name, len(*strays))
}

// refuseOldMetadata fails if roots/ holds a snapshot that was taken after the metadata's last commit.
func (v *Volume) refuseOldMetadata() error {
	t := &v.snapshots
	t.mu.RLock()
	last := t.totals.lastSerial
	t.mu.RUnlock()
	for _, id := range *t.strays.Load() {
		if root, err := v.readRoot(id); err == nil && root.serial > last {
			return fmt.Errorf("%w: %s/ is older than the snapshot %q in %s/%s; -o ro shows what it has, and `cdmifs recover` brings back every snapshot",
				ErrCorrupt, metaName, root.name, rootsName, id)
		}
	}
	return nil
}

func (v *Volume) readRoot(id roots.ID) (rootRecord, error) {
	record, err := v.snapshots.files.Get(id)
	if err != nil {
		return rootRecord{}, err
	}
	root, err := decodeRoot(record)
	if err == nil && root.number() != id {
		err = fmt.Errorf("%w: it is the file of another snapshot", ErrCorrupt)
	}
	return root, err
}

func (v *Volume) rootsFailure() error {
	if v.strayRoots() != nil {
		return cmp.Or(v.findStrayRoots(), v.strayRoots())
	} else if failure := v.snapshots.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}
