package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"cdmifs/internal/daemon"
	"cdmifs/store"
)

type checkReport struct {
	OK          bool  `json:"ok"`
	Files       int64 `json:"files"`
	Directories int64 `json:"directories"`
	Chunks      int64 `json:"chunks"`
	BytesRead   int64 `json:"bytes_read"`
	Snapshots   int64 `json:"snapshots"`
	problemList
}

func newCheck() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check STORE",
		Short: "Verify an unmounted volume",
		Long: `Verify that the tree of an unmounted volume is consistent and that its data is there.
Each damaged file is named, and the exit status is then 1.

Damage is recorded, so that writing the same data again heals every file that uses it.`,
		Example: "  cdmifs umount ~/backup && cdmifs check --read-data ~/backup.store",
	}
	readData := cmd.Flags().Bool("read-data", false, "also read every chunk and compare it with its hash")
	asJSON := jsonFlag(cmd)
	return command(cmd, func(ctx context.Context, args []string) error { return runCheck(ctx, args[0], *readData, *asJSON) })
}

func runCheck(ctx context.Context, dir string, readData, asJSON bool) error {
	bar := newProgress()
	problems := newProblems(bar, asJSON)
	var c store.Checked
	err := daemon.WithVolume(ctx, dir, false, notice, func(v *store.Volume) (err error) {
		c, err = v.Check(ctx, store.CheckOptions{ReadData: readData, Progress: bar.show, Report: problems.add})
		return err
	})
	if bar.clear(); err != nil {
		return err
	}
	if asJSON {
		err = printJSON(checkReport{c.Problems == 0, c.Files, c.Directories, c.Chunks, c.BytesRead, c.Snapshots, problems.problemList})
	} else {
		err = printLine("checked %s, %s, %s and %s; read %s; found %s", count(c.Files, "file", "files"),
			count(c.Directories, "directory", "directories"), count(c.Snapshots, "snapshot", "snapshots"), count(c.Chunks, "chunk", "chunks"), size(c.BytesRead),
			count(c.Problems, "problem", "problems"))
	}
	if err == nil && c.Problems > 0 {
		err = fmt.Errorf("%q is damaged; %s", dir, healingAdvice)
	}
	return err
}
