package main

import (
	"context"

	"github.com/spf13/cobra"
)

func newServe() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve STORE",
		Short: "Run a volume's daemon with no mount",
		Long: `Serve the volume in STORE over the network and run its jobs. It is made if STORE is missing or empty.
The daemon stays in the foreground unless told otherwise. SIGTERM, or ` + "`cdmifs umount STORE`" + `, ends it.`,
		Example: "  cdmifs serve /srv/store --listen :8443 --tls-cert cert.pem --tls-key key.pem",
	}
	config, background := daemonFlags(cmd), cmd.Flags().Bool("background", false, "go to the background, and return once it listens")
	cmd.Flags().BoolP("foreground", "f", true, "stay in the foreground")
	cmd.MarkFlagsMutuallyExclusive("foreground", "background")
	return command(cmd, func(ctx context.Context, args []string) error {
		config.Store = args[0]
		return runDaemon(ctx, *config, !*background)
	})
}
