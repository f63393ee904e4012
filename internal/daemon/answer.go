package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"cdmifs/internal/control"
	"cdmifs/store"
)

const (
	progressEvery = 100 * time.Millisecond
	// unmountLag is how long the kernel is given to tell the daemon of an unmount.
	unmountLag = time.Second
)

var errClosing = errors.New("the volume is being unmounted")

func (d *daemon) answer(ctx context.Context, call *control.Call) (control.Reply, error) {
	identity := &control.Identity{PID: os.Getpid(), Store: d.Store, Mount: d.Mount, Closing: d.closing.Err() != nil, Jobs: d.jobs.Unfinished()}
	if !call.Trusted && (!d.AllowOther || call.Op != control.OpStatus) {
		return control.Reply{}, fmt.Errorf("only root and the user who mounted the volume (uid %d) may do that", os.Geteuid())
	}
	switch call.Op {
	case control.OpIdentify:
		return control.Reply{Identity: identity}, nil
	case control.OpAwaitEnd:
		call.Send(control.Reply{Identity: identity})
		select {
		case <-d.closed:
			return control.Reply{}, d.outcome
		case <-ctx.Done():
			return control.Reply{}, ctx.Err()
		}
	case control.OpEnd:
		return control.Reply{}, d.end()
	default:
		reply, err := d.useVolume(ctx, call)
		reply.Identity = identity
		return reply, err
	}
}

func (d *daemon) useVolume(ctx context.Context, call *control.Call) (reply control.Reply, err error) {
	if !d.using.TryRLock() {
		return reply, errClosing
	}
	defer d.using.RUnlock()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(d.closing, func() { cancel(errClosing) })()
	if d.closing.Err() != nil {
		return reply, errClosing
	}
	var told time.Time
	reply, err = perform(ctx, d.volume, d.jobs.Collect, call.Request, func(p store.Progress) {
		if time.Since(told) >= progressEvery {
			told = time.Now()
			call.Send(control.Reply{Progress: &p})
		}
	})
	if errors.Is(err, context.Canceled) {
		err = context.Cause(ctx)
	}
	return reply, err
}

type collectFunc func(context.Context, func(store.Progress)) (store.Collected, error)

// perform does what a request asks of a volume, in its daemon or without one.
func perform(ctx context.Context, v *store.Volume, collect collectFunc, request control.Request, progress func(store.Progress)) (control.Reply, error) {
	switch request.Op {
	case control.OpStatus:
		status, err := v.Status()
		return control.Reply{Status: &status}, err
	case control.OpCollect:
		collected, err := collect(ctx, progress)
		return control.Reply{Collected: &collected}, err
	case control.OpSync:
		return control.Reply{}, v.Sync()
	default:
		return control.Reply{}, fmt.Errorf("the daemon does not know the request %.40q; mount again with this release", request.Op)
	}
}

// end stops a daemon whose mount lives on in another namespace, unless it is in use there.
func (d *daemon) end() error {
	select {
	case <-d.closing.Done():
		return nil
	case <-time.After(unmountLag):
	}
	server := d.server.Load()
	if server == nil {
		return errors.New("the volume is still being mounted")
	}
	if server.OpenFiles() == 0 {
		d.stop()
		server.Stop()
		return nil
	}
	if _, err := d.useVolume(context.Background(), &control.Call{Request: control.Request{Op: control.OpSync}}); err != nil {
		return err
	}
	return fmt.Errorf("everything so far is durable, but files are open through another mount namespace; "+
		"close them and unmount it there, or end the daemon with `kill %d`", os.Getpid())
}
