package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/pkg/xattr"

	"cdmifs/fs"
	"cdmifs/internal/accounts"
	"cdmifs/internal/client"
	"cdmifs/internal/control"
	"cdmifs/internal/mounts"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

// Observer hears how a request is getting on.
type Observer struct {
	Notice   func(string)
	Progress func(store.Progress)
	Found    func(control.Finding)
}

func (o Observer) hear(reply control.Reply) {
	if reply.Progress != nil {
		o.Progress(*reply.Progress)
	} else if reply.Finding != nil {
		o.Found(*reply.Finding)
	}
}

// IsUnderMount reports whether a path lies in a mounted volume.
func IsUnderMount(path string) bool {
	_, _, err := mounts.Locate(path)
	return err == nil
}

// AskAbout is Ask for a request about paths, which lie in one mounted volume.
func AskAbout(ctx context.Context, paths []string, request control.Request, observer Observer) (control.Reply, error) {
	var first mounts.Mount
	for i, path := range paths {
		m, uri, err := mounts.Locate(path)
		switch {
		case err != nil:
			return control.Reply{}, err
		case i == 0:
			first = m
		case m.Store != first.Store:
			return control.Reply{}, fmt.Errorf("%q and %q are in different volumes", paths[0], path)
		}
		request.URIs = append(request.URIs, []byte(uri))
	}
	return Ask(ctx, paths[0], request, observer)
}

// Ask has a request performed on the volume that path names: by its daemon if
// it has one, or else in this process. Path is a store, or lies under a mount.
func Ask(ctx context.Context, path string, request control.Request, observer Observer) (control.Reply, error) {
	daemon, mounted, err := locate(path)
	if err != nil {
		return control.Reply{}, err
	}
	if holder := identify(ctx, daemon.Store); mounted || (holder != nil && !holder.Closing) {
		return daemon.Ask(ctx, request, observer.hear)
	}
	var reply control.Reply
	readOnly := slices.Contains([]control.Op{control.OpStatus, control.OpListUsers, control.OpConfirmOwner}, request.Op)
	err = WithVolume(ctx, daemon.Store, readOnly, observer.Notice, func(v *store.Volume) (err error) {
		view := &objects.Service{Volume: v}
		reply, err = (&performer{
			Request: request, ctx: ctx, objects: view, accounts: accounts.New(view), who: v.As(store.Owner{}), progress: observer.Progress,
			found: func(f control.Finding) error {
				observer.Found(f)
				return nil
			},
		}).perform()
		return err
	})
	reply.Identity = &control.Identity{Store: daemon.Store}
	return reply, err
}

// Reach returns the endpoint of a URL, or of a path under a mount, which need not exist.
func Reach(where string) (*client.Endpoint, error) {
	if client.IsURL(where) {
		return client.Remote(where)
	}
	m, uri, err := mounts.Locate(where)
	if err != nil {
		return nil, fmt.Errorf("%w, and is no URL", err)
	} else if isDead(m) {
		return nil, errDead(m)
	}
	return client.Local(uri, daemonOf(m).DialHTTP), nil
}

func errDead(m mounts.Mount) error {
	return fmt.Errorf("the daemon of %q has died; mount it again with `cdmifs mount %q %[1]q`", m.Point, m.Store)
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
		return daemon, false, errDead(m)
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
