package main

import (
	"context"
	"math"

	"github.com/spf13/cobra"

	"cdmifs/internal/control"
	"cdmifs/internal/daemon"
)

type duReport struct {
	Paths        []duPath `json:"paths"`
	LogicalBytes int64    `json:"logical_bytes"`
	StoredBytes  int64    `json:"stored_bytes"`
	FreedBytes   int64    `json:"freed_bytes"`
}

type duPath struct {
	jsonPath
	LogicalBytes int64 `json:"logical_bytes"`
}

func newDu() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "du PATH...",
		Short: "Show what paths and snapshots take, and what deleting them would free",
		Long: `Show the size of the files in each PATH, what they all take in the packs, and what deleting
them together would free. A directory's snapshots count only if they are named too.`,
		Example: "  cdmifs du ~/backup/host/cdmi_snapshots/2025-*",
	}
	asJSON := jsonFlag(cmd)
	return command(cmd, func(ctx context.Context, args []string) error {
		reply, err := askAbout(ctx, args, control.Request{Op: control.OpMeasure})
		if err != nil {
			return err
		}
		report := duReport{StoredBytes: reply.Measured.Stored, FreedBytes: reply.Measured.Freed}
		var rows [][]string
		for i, bytes := range reply.Measured.Logical {
			report.Paths, rows = append(report.Paths, duPath{newJSONPath(args[i]), bytes}), append(rows, []string{size(bytes), args[i]})
			report.LogicalBytes += min(bytes, math.MaxInt64-report.LogicalBytes)
		}
		if *asJSON {
			return printJSON(report)
		}
		return printRows(append(rows, []string{size(report.LogicalBytes), "in all"}, []string{size(report.StoredBytes), "stored"},
			[]string{size(report.FreedBytes), "would be freed by deleting all of it"}))
	})
}

// askAbout sends a request, with a progress bar.
func askAbout(ctx context.Context, paths []string, request control.Request) (control.Reply, error) {
	bar := newProgress()
	defer bar.clear()
	return daemon.AskAbout(ctx, paths, request, bar.observer())
}
