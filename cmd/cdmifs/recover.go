package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"cdmifs/internal/daemon"
	"cdmifs/store"
)

type recoverReport struct {
	Rebuilt      bool   `json:"rebuilt"`
	Snapshots    int64  `json:"snapshots"`
	Files        int64  `json:"files"`
	Directories  int64  `json:"directories"`
	KeptAside    string `json:"kept_aside,omitempty"`
	LeftDatabase string `json:"left_database,omitempty"`
	problemList
}

func newRecover() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover STORE",
		Short: "Rebuild lost or damaged metadata from the packs and the snapshots",
		Long: `Rebuild meta/ from volume.json, packs/ and roots/, on an unmounted volume. Every snapshot comes
back with its locks, and each directory that has some is as in its newest. What is in no
snapshot does not come back. The old meta/ is kept aside, and nothing else is changed.

With --packs it needs nothing but the bucket, and STORE may be new. At its end it takes the bucket
over, so any other store of the volume can no longer be written to.

It can be interrupted and run again. What it could not save is named, and the exit status is then 1.`,
		Example: "  cdmifs recover ~/backup.store\n  cdmifs recover /srv/new-store --packs s3://backups/main",
	}
	force := cmd.Flags().Bool("force", false, "rebuild even metadata that seems sound")
	packs := cmd.Flags().String("packs", "", "take the volume from a `URL` like s3://bucket/prefix")
	meta := cmd.Flags().String("meta", "", "put the metadata in the empty database at `URL`, not in STORE")
	asJSON := jsonFlag(cmd)
	return command(cmd, func(ctx context.Context, args []string) error {
		bar := newProgress()
		problems := newProblems(bar, *asJSON)
		r, err := daemon.Recover(ctx, args[0], store.RecoverOptions{Force: *force, Packs: *packs, Meta: *meta, Progress: bar.show, Report: problems.add}, notice)
		bar.clear()
		switch report := (recoverReport{err == nil, r.Snapshots, r.Files, r.Directories, r.KeptAside, r.LeftDatabase, problems.problemList}); {
		case err != nil && !errors.Is(err, store.ErrSound):
			return err
		case *asJSON:
			err = printJSON(report)
		default:
			err = report.print()
		}
		if err == nil && r.Problems > 0 {
			err = fmt.Errorf("%q mounts again, but not all that is named above could be saved; where data is damaged, %s", args[0], healingAdvice)
		}
		return err
	})
}

func (r *recoverReport) print() error {
	if !r.Rebuilt {
		return printLine("the metadata is sound, so nothing was done; --force rebuilds it, and gives up all that is in no snapshot")
	}
	err := printLine("recovered %s, and from the newest %s in %s; what was in no snapshot is not back", count(r.Snapshots, "snapshot", "snapshots"),
		count(r.Files, "file", "files"), count(r.Directories, "directory", "directories"))
	if r.KeptAside != "" {
		err = errors.Join(err, printLine("the old metadata is in %s", r.KeptAside))
	}
	if r.LeftDatabase != "" {
		err = errors.Join(err, printLine("the store no longer uses %s, which is unchanged", r.LeftDatabase))
	}
	return errors.Join(err, printLine("files have lost their own locks; nothing is collected or autodeleted until you run `cdmifs gc`"))
}
