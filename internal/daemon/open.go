package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"cdmifs/internal/control"
	"cdmifs/internal/mounts"
	"cdmifs/store"
)

const (
	// silentHolderWait covers a daemon that is starting, or dying of a kill.
	silentHolderWait = 10 * time.Second
	retryEvery       = 10 * time.Millisecond
)

// openWhenFree opens a volume, and waits for a daemon that is on its way out.
func openWhenFree(ctx context.Context, dir string, opts store.Options, notice func(string)) (*store.Volume, error) {
	began := time.Now()
	for since, told := began, false; ; time.Sleep(retryEvery) {
		v, err := store.Open(dir, opts)
		if !errors.Is(err, store.ErrInUse) {
			return v, err
		}
		switch holder := identify(ctx, dir); {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case holder == nil && time.Since(since) > silentHolderWait:
			return nil, fmt.Errorf("%w, such as a check; wait for it to end", err)
		case holder == nil:
		case holder.Closing:
			since = time.Now()
		case stillMounted(holder) || time.Since(since) > 2*unmountLag:
			return nil, fmt.Errorf("%w (pid %d), which has it mounted on %q; run `cdmifs umount` on that first", err, holder.PID, holder.Mount)
		}
		if !told && time.Since(began) > time.Second {
			told = true
			notice("waiting for the process that has the store open")
		}
	}
}

func identify(ctx context.Context, dir string) *control.Identity {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	reply, _ := control.Daemon{Store: dir}.Ask(ctx, control.Request{Op: control.OpIdentify}, nil) // silence is an answer
	return reply.Identity
}

func stillMounted(holder *control.Identity) bool {
	table, _ := mounts.Read() // without it, the caller only waits longer
	m, found := table.At(holder.Mount)
	return found && m.Store == holder.Store
}

// foreignOwner reports whether root is about to use another user's volume.
func foreignOwner(dir string) (owner store.Owner, foreign bool) {
	var stat unix.Stat_t
	if os.Geteuid() != 0 || unix.Lstat(filepath.Join(dir, "volume.json"), &stat) != nil {
		return owner, false
	}
	return store.Owner{UID: stat.Uid, GID: stat.Gid}, stat.Uid != 0
}

// WithVolume opens an unmounted volume for the length of a command. Root turns
// into the store's owner for good, so that the files it adds are theirs.
func WithVolume(ctx context.Context, dir string, readOnly bool, notice func(string), use func(*store.Volume) error) error {
	if owner, foreign := foreignOwner(dir); foreign {
		if err := errors.Join(syscall.Setgroups(nil), syscall.Setgid(int(owner.GID)), syscall.Setuid(int(owner.UID))); err != nil {
			return fmt.Errorf("act as the store's owner, uid %d: %w", owner.UID, err)
		}
	}
	defer tuneRuntime(store.DefaultMemory)()
	v, err := openWhenFree(ctx, dir, store.Options{ReadOnly: readOnly, Atime: store.AtimeNever}, notice)
	if err != nil {
		return err
	}
	return errors.Join(use(v), v.Close())
}
