package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"cdmifs/internal/daemon"
)

func newExport() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export PATH",
		Short: "Write a file or a tree in CDMI's canonical format",
		Long: `Write PATH and all beneath it to standard output, with all that rsync -aHAX keeps. PATH may be a URL.
What you may not read is left out and counted. Export a snapshot to get one instant.`,
		Example: "  cdmifs export ~/backup/host/cdmi_snapshots/2026-01-31 | zstd >host.json.zst",
	}
	return command(cmd, func(ctx context.Context, args []string) error {
		from, err := daemon.Reach(args[0])
		if err != nil {
			return err
		}
		stop := showWhile(func() string { return "exported " + size(from.Received.Load()) })
		_, unreadable, err := from.Export(ctx, os.Stdout)
		if stop(); err != nil {
			return fmt.Errorf("%q: %w", args[0], err)
		} else if unreadable > 0 {
			notice(fmt.Sprintf("left out %s that you may not read", count(unreadable, "object", "objects")))
		}
		return nil
	})
}
