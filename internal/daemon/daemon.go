// Package daemon runs the one process that owns a volume, and holds what
// commands need to start it, find it and see it end. However it ends, short of a
// kill, the last thing that it does is commit.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"cdmifs/fs"
	"cdmifs/internal/control"
	"cdmifs/internal/metrics"
	"cdmifs/internal/mounts"
	"cdmifs/store"
)

// Config says what a daemon serves.
type Config struct {
	// Mount is empty for a daemon that only listens.
	Store, Mount string
	// namedStore is Store before its symlinks were resolved.
	namedStore string
	// Release is the program's version.
	Release string
	Options
	// Console, if set, gets the log as well.
	Console io.Writer
	// Notice hears why the start is taking long.
	Notice func(string)
	// Ready is called once the mount answers.
	Ready func()

	closingBegins func()
}

type daemon struct {
	Config
	log    *slog.Logger
	volume *store.Volume
	services
	network
	server atomic.Pointer[fs.Server]

	// using is shared by the commands that work on the volume.
	using sync.RWMutex
	// closing is done once the mount has ended, and closed once the volume has too.
	closing context.Context
	closed  chan struct{}
	outcome error
	// stop ends all work but the mount's.
	stop func()
	// quit ends a daemon that has no mount.
	quit context.CancelFunc
}

// Run serves a volume until it is unmounted or ctx is done.
func Run(ctx context.Context, config Config) error {
	if err := config.prepare(); err != nil {
		return err
	}
	defer tuneRuntime(config.Memory)()
	logs := newLogs(config.Console)
	d := &daemon{Config: config, log: logs.logger(), closed: make(chan struct{})}
	defer d.unbind()
	// The store is named first if it is in use, but is not made for an address that cannot be had.
	bindErr := d.bind(&d.Options)
	if _, err := os.Stat(d.Store); bindErr != nil && err != nil {
		return bindErr
	}
	var err error
	d.volume, err = openWhenFree(ctx, d.watchedStore(), store.Options{
		Memory: d.Memory, Create: !d.readOnly() && !d.NoCreate, ReadOnly: d.readOnly(), Atime: d.Atime, Log: d.log, Cache: d.Cache, Patience: d.OutageTimeout, Serves: true,
		Encrypt: hasKeyFile(),
	}, d.Standby, d.Notice)
	if err != nil {
		return err
	}
	if bindErr != nil { // a daemon that was still closing may have had it
		if err := d.bind(&d.Options); err != nil {
			return errors.Join(err, d.volume.Close())
		}
	}
	ownStore, release, err := holdStore(d.volume, d.Store)
	if err != nil {
		return errors.Join(err, d.volume.Close())
	}
	defer release()
	logs.keepIn(ownStore)
	defer logs.close()
	if status, err := d.volume.Glance(); err == nil && status.Failure != "" {
		d.Notice("warning: " + status.Failure)
	}
	d.services = newServices(d.volume, &d.Options, d.log)
	if d.MetricsListen != "" {
		d.figures = metrics.New(d.volume, d.jobs, d.Release)
	}
	d.stop = sync.OnceFunc(func() {
		d.stopListening()
		d.stopServices()
	})

	signaled := ctx
	ctx, d.quit = context.WithCancel(ctx)
	defer d.quit()
	var beginClosing context.CancelFunc
	d.closing, beginClosing = context.WithCancel(context.Background())
	commands, err := control.Config{Store: ownStore, AllowOther: d.AllowOther}.Listen(d.answer)
	if err == nil {
		defer commands.Close()
		if commands.StoreSocketErr != nil && !d.readOnly() {
			d.log.Warn("commands can reach the daemon only through the mount", "cause", commands.StoreSocketErr)
		}
		err = d.serve(ctx, commands.Address)
	}
	if beginClosing(); d.closingBegins != nil {
		d.closingBegins()
	}
	d.stop()
	d.using.Lock()
	defer d.using.Unlock()
	if err == nil {
		d.collectBeforeClose(signaled)
	}
	if closeErr := d.volume.Close(); closeErr != nil {
		err = errors.Join(err, fmt.Errorf("not everything was stored: %w", closeErr))
	}
	if d.outcome = err; err != nil {
		d.log.Error("ended with a fault", "cause", err)
	} else {
		d.log.Info("unmounted")
	}
	close(d.closed)
	return err
}

// collectBeforeClose gives space back on a volume that is never mounted long enough for that. After a signal it
// has only a little time: the machine may be shutting down.
func (d *daemon) collectBeforeClose(signaled context.Context) {
	const afterSignal = 10 * time.Second
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	stop := context.AfterFunc(signaled, func() { time.AfterFunc(afterSignal, cancel) })
	defer stop()
	err := d.volume.CollectIfDue(ctx)
	if err != nil {
		d.log.Error("garbage could not be collected", "cause", err)
	}
}

func (o *Options) readOnly() bool { return o.Flags&unix.MS_RDONLY != 0 }

// serve returns when the mount has ended.
func (d *daemon) serve(ctx context.Context, address string) error {
	enlisted, err := d.enlisted()
	if err != nil {
		return err
	}
	if err := d.bulk.Load(d.readOnly()); err != nil {
		return err
	}
	if !d.readOnly() {
		d.feeds.Start(enlisted)
		d.jobs.Start(enlisted)
		d.startExpiring()
	}
	if d.Mount == "" {
		d.listen()
		d.Ready()
		<-ctx.Done()
		return nil
	} else if err := makeMountPoint(d.Mount, d.Notice); err != nil {
		return err
	}
	server, err := fs.Mount(d.objects, d.Mount, fs.Options{
		Source: d.Store, AllowOther: d.AllowOther, NoSpecial: d.NoSpecial, Flags: d.Flags, Control: address, Memory: d.Memory, Log: d.log,
		Observe: d.figures.Observer(metrics.FUSE),
	})
	if err != nil {
		return err
	}
	d.server.Store(server)
	withdraw, err := mounts.AskForHelper(d.Store, d.Mount, d.NeedsNetwork)
	defer withdraw()
	if err != nil {
		d.log.Warn("a plain umount may not wait for the last commit", "cause", err)
	}
	d.log.Info("mounted", "mount", d.Mount, "pid", os.Getpid())
	d.listen()
	d.Ready()

	ended := make(chan error, 1)
	go func() { ended <- server.Wait() }()
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
	}
	d.stop() // a job may be waiting for a lock that only an answer frees
	d.leaveMountPoint()
	server.Stop()
	return <-ended
}

// leaveMountPoint unmounts, unless something else has been mounted there since.
func (d *daemon) leaveMountPoint() {
	table, err := mounts.Read()
	if m, found := table.At(d.Mount); found && m.Store == d.Store {
		err = fs.Unmount(d.Mount, true)
	}
	if err != nil {
		d.log.Warn("the mount point stays dead until it is unmounted or mounted again", "cause", err)
	}
}
