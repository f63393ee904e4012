package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"cdmifs/internal/jobfile"
)

func newClone() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "clone SRC DST",
		Short: "Copy a file or a tree within a volume, moving no data",
		Long: `Copy SRC as cp -a would, but by a job that shares its data, and wait for it.
If DST is a directory, the copy is made in it. Nothing is replaced.`,
		Example: "  cdmifs clone ~/backup/monday ~/backup/tuesday",
	}
	asJSON := jsonFlag(cmd)
	return command(cmd, func(ctx context.Context, args []string) error {
		j, err := jobfile.SubmitClone(args[0], args[1])
		if err != nil {
			return err
		}
		return finishClone(ctx, j, fmt.Sprintf("clone %q", args[0]), *asJSON)
	})
}

func finishClone(ctx context.Context, j *jobfile.Job, what string, asJSON bool) error {
	defer j.Close()
	report, err := waitForJob(ctx, j, false)
	_ = os.Remove(j.Path()) // which cancels it; a job that completed has removed itself
	if err == nil && asJSON {
		err = printJSON(report)
	}
	if err == nil && report.Err() != nil {
		err = fmt.Errorf("%s: %s", what, report.Detail)
	}
	return err
}
