package main

import (
	"context"
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"cdmifs/internal/daemon"
)

// The statuses of mount(8) and umount(8), which pass on those of their helpers.
const (
	helperUsage  = 1
	helperFailed = 32
)

// helperFor returns the command that a name of this program stands for, if any.
func helperFor(program string) *cobra.Command {
	switch {
	case strings.HasPrefix(program, "mount."):
		return newMountHelper()
	case strings.HasPrefix(program, "umount."):
		return newUmountHelper()
	}
	return nil
}

// helperFlags adds those that mount(8) and umount(8) pass on to any helper.
func helperFlags(cmd *cobra.Command) (check func() error) {
	flags := cmd.Flags()
	flags.BoolP("no-mtab", "n", false, "ignored")
	flags.BoolP("verbose", "v", false, "ignored")
	flags.StringP("types", "t", "", "ignored")
	namespace := flags.StringP("namespace", "N", "", "not supported")
	return func() error {
		if *namespace != "" {
			return errors.New("-N is not supported; enter the namespace with nsenter")
		}
		return nil
	}
}

func newMountHelper() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mount.cdmifs STORE MNT",
		Short: "Mount a cdmifs volume for mount(8)",
		Long: `This is ` + "`cdmifs mount`" + `, as mount(8) runs it. Each of that command's flags is a mount option too.
Exit status: 0 done, 1 wrong usage, 32 failed.`,
		Example: `  mount -t cdmifs /srv/store /mnt/backup -o allow_other,memory=2G
  echo '/srv/store /mnt/backup cdmifs defaults,nofail,noatime 0 0' >>/etc/fstab`,
	}
	config, flags, check := daemonFlags(cmd), cmd.Flags(), helperFlags(cmd)
	flags.BoolVarP(&config.Sloppy, "sloppy", "s", false, "pass over unknown options")
	fake := flags.BoolP("fake", "f", false, "check the options, and mount nothing")
	foreground := flags.Bool("foreground", false, "stay in the foreground, and log to standard error too")
	return command(cmd, func(ctx context.Context, args []string) error {
		if err := check(); err != nil || *fake {
			return err
		}
		config.Store, config.Mount = args[0], args[1]
		return runDaemon(ctx, *config, *foreground)
	})
}

func newUmountHelper() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "umount.cdmifs MNT",
		Short: "Unmount a cdmifs volume for umount(8), and wait until everything is durable",
		Long: `This is ` + "`cdmifs umount`" + `, as umount(8) runs it. With -l or -f it waits for nothing.
Exit status: 0 done, 1 wrong usage, 32 failed.`,
		Example: "  umount /mnt/backup",
	}
	flags, check := cmd.Flags(), helperFlags(cmd)
	lazy := flags.BoolP("lazy", "l", false, "detach it now; the daemon ends once its files are closed")
	force := flags.BoolP("force", "f", false, "end the requests under way, as of a daemon that hangs")
	flags.BoolP("read-only", "r", false, "ignored")
	return command(cmd, func(ctx context.Context, args []string) error {
		if err := check(); err != nil {
			return err
		} else if *lazy || *force {
			return daemon.Abandon(args[0], *lazy, *force)
		}
		err := daemon.Unmount(ctx, args[0], notice)
		if errors.Is(err, daemon.ErrHadDied) { // to umount(8) and systemd a failure means that it is still mounted
			notice(err.Error())
			return nil
		}
		return err
	})
}
