package main

import (
	"cmp"
	"context"
	"fmt"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"cdmifs/internal/daemon"
	"cdmifs/store"
)

// mostProblems bounds the list that JSON output holds in memory.
const mostProblems = 100_000

type checkReport struct {
	OK           bool           `json:"ok"`
	Files        int64          `json:"files"`
	Directories  int64          `json:"directories"`
	Chunks       int64          `json:"chunks"`
	BytesRead    int64          `json:"bytes_read"`
	ProblemCount int64          `json:"problem_count"`
	Problems     []checkProblem `json:"problems"`
}

type checkProblem struct {
	Path string `json:"path"`
	// PathBase64 is the exact path, when JSON cannot hold it as text.
	PathBase64 []byte `json:"path_base64,omitempty"`
	Detail     string `json:"detail"`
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
	bar, problems := newProgress(), []checkProblem{}
	report := func(p store.Problem) {
		if !asJSON {
			bar.clear()
			_ = printLine("%s: %s", cmp.Or(p.Path, "volume"), p.Detail) // the summary meets the same error
			return
		}
		problem := checkProblem{Path: p.Path, Detail: p.Detail}
		if !utf8.ValidString(p.Path) {
			problem.PathBase64 = []byte(p.Path)
		}
		if len(problems) < mostProblems {
			problems = append(problems, problem)
		}
	}
	var c store.Checked
	err := daemon.WithVolume(ctx, dir, false, notice, func(v *store.Volume) (err error) {
		c, err = v.Check(ctx, store.CheckOptions{ReadData: readData, Progress: bar.show, Report: report})
		return err
	})
	if bar.clear(); err != nil {
		return err
	}
	if asJSON {
		err = printJSON(checkReport{c.Problems == 0, c.Files, c.Directories, c.Chunks, c.BytesRead, c.Problems, problems})
	} else {
		err = printLine("checked %s, %s and %s; read %s; found %s", count(c.Files, "file", "files"),
			count(c.Directories, "directory", "directories"), count(c.Chunks, "chunk", "chunks"), size(c.BytesRead),
			count(c.Problems, "problem", "problems"))
	}
	if err == nil && c.Problems > 0 {
		err = fmt.Errorf("%q is damaged; copy each file named above into the volume again, or delete it", dir)
	}
	return err
}
