package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/pkg/xattr"

	"cdmifs/fs"
	"cdmifs/internal/control"
	"cdmifs/internal/mounts"
	"cdmifs/store"
)

// Observer hears how a request is getting on.
type Observer struct {
	Notice   func(string)
	Progress func(store.Progress)
}

// Ask has a request performed on the volume that path names: by its daemon if
// it has one, or else in this process. Path is a store, or lies under a mount.
func Ask(ctx context.Context, path string, request control.Request, observer Observer) (control.Reply, error) {
	daemon, mounted, err := locate(path)
	if err != nil {
		return control.Reply{}, err
	}
	if holder := identify(ctx, daemon.Store); mounted || (holder != nil && !holder.Closing) {
		return daemon.Ask(ctx, request, func(reply control.Reply) {
			if reply.Progress != nil {
				observer.Progress(*reply.Progress)
			}
		})
	}
	var reply control.Reply
	err = WithVolume(ctx, daemon.Store, request.Op == control.OpStatus, observer.Notice, func(v *store.Volume) (err error) {
		collect := func(ctx context.Context, progress func(store.Progress)) (store.Collected, error) {
			return v.Collect(ctx, true, progress)
		}
		reply, err = perform(ctx, v, collect, request, observer.Progress)
		return err
	})
	reply.Identity = &control.Identity{Store: daemon.Store}
	return reply, err
}

func locate(path string) (daemon control.Daemon, mounted bool, err error) {
	resolved, err := mounts.Resolve(path)
	if err != nil {
		return daemon, false, err
	}
	table, err := mounts.Read()
	if err != nil {
		return daemon, false, err
	}
	m, mounted := table.Holding(resolved)
	if mounted && isDead(m) {
		return daemon, false, fmt.Errorf("the daemon of %q has died; mount it again with `cdmifs mount %q %[1]q`", m.Point, m.Store)
	}
	if _, err := os.Lstat(resolved); errors.Is(err, os.ErrNotExist) {
		return daemon, false, fmt.Errorf("%q does not exist; name a store or a path under its mount", path)
	}
	if mounted {
		return daemonOf(m), true, nil
	}
	if _, err := os.Lstat(filepath.Join(resolved, "volume.json")); err != nil && !errors.Is(err, os.ErrPermission) {
		return daemon, false, fmt.Errorf("%q is neither under a cdmifs mount nor a store; if the volume is unmounted, name its store", path)
	}
	return control.Daemon{Store: resolved}, false, nil
}

func daemonOf(m mounts.Mount) control.Daemon {
	address, _ := xattr.Get(m.Point, fs.ControlAttr) // root may not enter a user's mount, and goes by the store
	return control.Daemon{Address: string(address), Store: m.Store}
}
