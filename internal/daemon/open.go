package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"cdmifs/internal/control"
	"cdmifs/internal/mounts"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

const (
	// silentHolderWait covers a daemon that is starting, or dying of a kill.
	silentHolderWait = 10 * time.Second
	retryEvery       = 10 * time.Millisecond
)

// openWhenFree opens a volume, and waits for a daemon that is on its way out.
func openWhenFree(ctx context.Context, dir string, opts store.Options, standby bool, notice func(string)) (*store.Volume, error) {
	told := false
	opts.Passphrase, opts.Waiting = Passphrase, func(holder string, refusal error) error {
		if refusal != nil && !standby {
			return refusal
		} else if !told {
			notice(fmt.Sprintf("waiting to see whether %q still writes to the volume", holder))
		}
		told = true
		return ctx.Err()
	}
	isNew := false
	open := func() (*store.Volume, error) {
		isNew = opts.Create && holdsNoVolume(dir)
		return store.Open(dir, opts)
	}
	v, err := whenFree(ctx, dir, notice, open)
	// A standby outlasts every outage. Only a refusal at its very start is more likely a mistake of the user's.
	if standby && errors.Is(err, store.ErrUnreachable) && (told || !errors.Is(err, store.ErrRefused)) {
		notice(fmt.Sprintf("waiting for a server: %v", err))
		for errors.Is(err, store.ErrUnreachable) {
			select {
			case <-ctx.Done():
				return nil, ctx.Err()
			case <-time.After(time.Second):
			}
			v, err = whenFree(ctx, dir, notice, open)
		}
	}
	if err != nil {
		return nil, err
	}
	describeOpened(dir, isNew, notice)
	return v, nil
}

// holdStore returns a path that leads to an open volume's own directory until release, whatever comes to lie at dir.
func holdStore(v *store.Volume, dir string) (path string, release func(), err error) {
	own, err := v.StoreDirs()
	if err != nil {
		return "", nil, err
	}
	held, err := os.Open(dir)
	if err != nil {
		return "", nil, err
	}
	release = func() { _ = held.Close() } // it was only held
	found, err := held.Stat()
	if err == nil && (len(own) == 0 || !os.SameFile(own[0], found)) {
		err = fmt.Errorf("%q was moved or mounted over while the volume was being opened; mount it again", dir)
	}
	if err != nil {
		release()
		return "", nil, err
	}
	return fmt.Sprintf("/proc/self/fd/%d", held.Fd()), release, nil
}

func holdsNoVolume(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, "volume.json"))
	return errors.Is(err, os.ErrNotExist)
}

// describeOpened says what the user may not expect: a mistyped path or an absent disk gives a new volume.
func describeOpened(dir string, isNew bool, notice func(string)) {
	encrypted := store.IsEncrypted(dir)
	switch {
	case isNew && encrypted:
		notice(fmt.Sprintf("made a new, encrypted volume in %q; keep the passphrase safe, since nothing can replace it", dir))
	case isNew:
		notice(fmt.Sprintf("made a new, empty volume in %q, which is not encrypted", dir))
	case hasKeyFile() && !encrypted:
		notice(fmt.Sprintf("warning: the volume in %q is not encrypted, so the key file is not used; "+
			"to encrypt its data, push it to a new volume that is", dir))
	}
	if info, err := os.Stat(dir); isNew && err == nil && info.Mode().Perm()&0o077 != 0 {
		notice(fmt.Sprintf("warning: the filesystem of %q keeps no permissions, so other users can read and delete "+
			"the store; choose a directory on ext4, XFS, Btrfs or the like", dir))
	}
}

func whenFree[T any](ctx context.Context, dir string, notice func(string), open func() (T, error)) (T, error) {
	began := time.Now()
	for since, told := began, false; ; time.Sleep(retryEvery) {
		v, err := open()
		if !errors.Is(err, store.ErrInUse) {
			return v, err
		}
		switch holder := identify(ctx, dir); {
		case ctx.Err() != nil:
			return v, ctx.Err()
		case holder == nil && time.Since(since) > silentHolderWait:
			return v, fmt.Errorf("%w, such as a check; wait for it to end", err)
		case holder == nil:
		case holder.Closing:
			since = time.Now()
		case holder.Mount == "":
			return v, fmt.Errorf("%w (pid %d), which serves it; run `cdmifs umount %q` first", err, holder.PID, holder.Store)
		case stillMounted(holder) || time.Since(since) > 2*unmountLag:
			return v, fmt.Errorf("%w (pid %d), which has it mounted on %q; run `cdmifs umount` on that first", err, holder.PID, holder.Mount)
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

// becomeOwner turns root into the store's owner for good, so that the files it adds are theirs.
func becomeOwner(dir string) error {
	if owner, foreign := foreignOwner(dir); foreign {
		if store.IsEncrypted(dir) {
			_, _ = savedPassphrase() // its file may be root's; opening meets any fault
		}
		if err := errors.Join(syscall.Setgroups(nil), syscall.Setgid(int(owner.GID)), syscall.Setuid(int(owner.UID))); err != nil {
			return fmt.Errorf("act as the store's owner, uid %d: %w", owner.UID, err)
		}
	}
	return nil
}

// Recover rebuilds the metadata of an unmounted volume.
func Recover(ctx context.Context, dir string, opts store.RecoverOptions, notice func(string)) (store.Recovered, error) {
	if err := becomeOwner(dir); err != nil {
		return store.Recovered{}, err
	}
	defer tuneRuntime(store.DefaultMemory)()
	opts.Options.Passphrase = Passphrase
	return whenFree(ctx, dir, notice, func() (store.Recovered, error) { return store.Recover(ctx, dir, opts) })
}

// Release lifts locks in an unmounted volume. Left is what the object is still under.
func Release(ctx context.Context, dir, uri, hold string, beneath bool, notice func(string)) (released int64, left store.Lock, err error) {
	err = WithVolume(ctx, dir, false, notice, func(v *store.Volume) error {
		found, err := (&objects.Service{Volume: v}).Resolve(v.As(store.Owner{}), uri)
		if err != nil {
			return fmt.Errorf("%q: %w; a URI counts from the volume's root", uri, err)
		} else if released, err = v.Release(ctx, found.Ino, hold, beneath); err != nil {
			return err
		}
		_, left, err = v.Locks(found.Ino)
		return err
	})
	return released, left, err
}

// WithVolume opens an unmounted volume for the length of a command, as its owner.
func WithVolume(ctx context.Context, dir string, readOnly bool, notice func(string), use func(*store.Volume) error) error {
	if err := becomeOwner(dir); err != nil {
		return err
	}
	defer tuneRuntime(store.DefaultMemory)()
	v, err := openWhenFree(ctx, dir, store.Options{ReadOnly: readOnly, Atime: store.AtimeNever}, false, notice)
	if err != nil {
		return err
	}
	return errors.Join(use(v), v.Close())
}

// Init makes a volume, or attaches to one.
func Init(dir string, layout store.Layout) (attached bool, err error) {
	passphrase := Passphrase
	if layout.Encrypt {
		passphrase = func() ([]byte, error) { return NewPassphrase(os.Getenv(KeyFileVariable)) }
	}
	opts := store.Options{Passphrase: passphrase, Log: slog.New(warnings{os.Stderr})}
	_, absent := os.Lstat(dir)
	if attached, err = store.Init(dir, layout, opts); err != nil && absent != nil {
		_ = os.Remove(dir) // unless it holds the start of a volume
	}
	return attached, err
}

// ChangePassphrase takes the new one from a file, or else from the terminal.
func ChangePassphrase(ctx context.Context, dir, newKeyFile string, notice func(string)) error {
	next, err := savedFrom(newKeyFile, nil)
	if err != nil {
		return err
	}
	if err := becomeOwner(dir); err != nil {
		return err
	}
	if store.IsEncrypted(dir) { // a copy must not change what a recovery depends on
		if _, err := Ask(ctx, dir, control.Request{Op: control.OpConfirmOwner}, Observer{Notice: notice}); err != nil {
			return err
		}
	}
	return store.ChangePassphrase(dir, store.Options{Passphrase: Passphrase}, func() ([]byte, error) {
		if newKeyFile == "" {
			return NewPassphrase("")
		}
		return cleanPassphrase(next)
	})
}
