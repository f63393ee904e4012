package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"cdmifs/internal/daemon"
)

func newMount() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mount STORE MNT",
		Short: "Mount a volume, and make it if STORE is missing or empty",
		Long: `Mount the volume in STORE on MNT. Either is made if it is missing.

The daemon goes to the background, and the command returns once the mount answers.
The log is STORE/cdmifs.log.

Mount options: ro, allow_other, suid, dev, noexec, sync, dirsync, noatime,
strictatime, nospecial and memory=SIZE. The defaults are rw,nosuid,nodev,relatime.`,
		Example: `  cdmifs mount ~/backup.store ~/backup
  cdmifs mount /srv/store /mnt/backup -o allow_other,noatime --memory 2G`,
	}
	lists := cmd.Flags().StringArrayP("options", "o", nil, "mount `OPTS`, separated by commas")
	foreground := cmd.Flags().BoolP("foreground", "f", false, "stay in the foreground, and log to standard error too")
	memory := cmd.Flags().String("memory", "512M", "the daemon's memory budget, a `SIZE` of at least 128M")
	options := daemon.DefaultOptions()
	cmd.PreRunE = func(*cobra.Command, []string) error {
		err := options.SetMemory(*memory)
		for i := 0; i < len(*lists) && err == nil; i++ {
			err = options.Apply((*lists)[i])
		}
		return err
	}
	return command(cmd, func(ctx context.Context, args []string) error {
		return runDaemon(ctx, daemon.Config{Store: args[0], Mount: args[1], Options: options}, *foreground)
	})
}

func runDaemon(ctx context.Context, config daemon.Config, foreground bool) error {
	if parent := daemon.SpawnedBy(); parent != nil {
		config.Notice, config.Ready = parent.Notice, parent.Ready
		err := daemon.Run(ctx, config)
		if err != nil {
			parent.Fail(err)
		}
		return err
	}
	if !foreground {
		return daemon.Spawn(notice)
	}
	signal.Ignore(syscall.SIGPIPE) // the log's reader may go away
	config.Console, config.Notice, config.Ready = os.Stderr, notice, func() {}
	return daemon.Run(ctx, config)
}
