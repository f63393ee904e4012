package main

import (
	"context"

	"github.com/spf13/cobra"

	"cdmifs/internal/daemon"
)

func newUmount() *cobra.Command {
	return command(&cobra.Command{
		Use:     "umount MNT",
		Aliases: []string{"unmount"},
		Short:   "Unmount, and wait until everything is durable",
		Long: `Unmount MNT, and return once everything is durable and the daemon has gone.
For a daemon of ` + "`cdmifs serve`" + `, name its STORE.
The exit status is 1 if something could not be stored, or the daemon had died.

Plain umount does the same where umount.cdmifs is installed. Without that, and with
SIGTERM, the daemon ends just as cleanly, but nothing waits for it.`,
		Example: "  cdmifs umount ~/backup",
	}, func(ctx context.Context, args []string) error { return daemon.Unmount(ctx, args[0], notice) })
}
