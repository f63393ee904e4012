package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"cdmifs/internal/client"
	"cdmifs/internal/daemon"
	"cdmifs/internal/mirror"
	"cdmifs/internal/mounts"
	"cdmifs/store"
)

const mirrorHelp = `
Everything is kept that rsync -aHAX keeps. A file of the same size and mtime is passed over, and of
the others only the missing chunks move. After an interruption, the same command goes on.
A URL takes CDMIFS_USER and CDMIFS_PASSWORD; a path under a mount takes nothing.`

type mirrorReport struct {
	DryRun        bool  `json:"dry_run"`
	Entries       int64 `json:"entries"`
	Changed       int64 `json:"changed"`
	Deleted       int64 `json:"deleted"`
	BytesRead     int64 `json:"bytes_read"`
	BytesWritten  int64 `json:"bytes_written"`
	BytesSent     int64 `json:"bytes_sent"`
	BytesReceived int64 `json:"bytes_received"`
	problemList
}

func newPush() *cobra.Command {
	cmd := &cobra.Command{
		Use: "push SRC DST", Short: "Make a place in a volume hold what a local file or tree holds",
		Long: "Make DST, a URL or a path under a mount, hold what SRC holds." + mirrorHelp,
		Example: `  cdmifs push --delete --snapshot $(date +%F) ~/work ~/backup/work
  cdmifs push ~/backup/work/cdmi_snapshots/2026-01-31 https://offsite.example:8443/work`,
	}
	opts := new(mirror.Options)
	cmd.Flags().Func("snapshot", "afterwards take a snapshot of DST with this `NAME`", func(name string) error {
		opts.Snapshot = name
		return store.CheckSnapshotName(name)
	})
	return mirrorCommand(cmd, opts, 1, func(ctx context.Context, args []string, to *client.Endpoint) error {
		return mirror.Push(ctx, args[0], to, opts)
	})
}

func newPull() *cobra.Command {
	cmd := &cobra.Command{
		Use: "pull SRC DST", Short: "Make a local file or tree hold what a place in a volume holds",
		Long:    "Make DST hold what SRC, a URL or a path under a mount, holds." + mirrorHelp,
		Example: "  cdmifs pull ~/backup/work/cdmi_snapshots/2026-01-31 ~/work",
	}
	opts := new(mirror.Options)
	return mirrorCommand(cmd, opts, 0, func(ctx context.Context, args []string, from *client.Endpoint) error {
		return mirror.Pull(ctx, from, path.Base(from.Path()), args[1], opts)
	})
}

// mirrorCommand completes push or pull. The argument at volume is the cdmifs side.
func mirrorCommand(cmd *cobra.Command, opts *mirror.Options, volume int, work func(context.Context, []string, *client.Endpoint) error) *cobra.Command {
	cmd.Flags().BoolVar(&opts.Delete, "delete", false, "delete from DST what SRC lacks")
	cmd.Flags().BoolVarP(&opts.DryRun, "dry-run", "n", false, "only list what would change")
	cmd.Flags().Func("exclude", "neither copy nor delete what matches `PATTERN`, as rsync reads it; may be repeated", opts.Excludes.Add)
	verbose, asJSON := cmd.Flags().BoolP("verbose", "v", false, "list what changes"), jsonFlag(cmd)
	return command(cmd, func(ctx context.Context, args []string) error {
		if client.IsURL(args[1-volume]) {
			return fmt.Errorf("%q is a URL, and that side of %s is a local path", args[1-volume], cmd.Name())
		}
		endpoint, err := daemon.Reach(args[volume])
		if err == nil && endpoint.IsLocal() {
			err = checkApart(args[0], args[1], opts)
		}
		if opts.IntoDirectory = strings.HasSuffix(args[1], "/"); volume == 0 {
			err = cmp.Or(sparesVolumes(args[1], opts), err)
		}
		if err != nil {
			return err
		}
		tally, problems := new(mirror.Tally), newProblems(newProgress(), *asJSON)
		report := func() mirrorReport {
			return mirrorReport{opts.DryRun, tally.Entries.Load(), tally.Changed.Load(), tally.Deleted.Load(), tally.BytesRead.Load(),
				tally.BytesWritten.Load(), endpoint.Sent.Load(), endpoint.Received.Load(), problemList{}}
		}
		endpoint.Notice, opts.Tally = notice, tally
		opts.Problem = func(path, cause string) {
			if *asJSON {
				problems.add(store.Problem{Path: path, Detail: cause})
			} else {
				notice(printable(path) + ": " + cause)
			}
		}
		stop := func() {}
		if (*verbose || opts.DryRun) && !*asJSON {
			opts.Change = func(path string, deleted bool) {
				_ = printLine("%s %s", map[bool]string{false: "+", true: "-"}[deleted], path) // the summary meets the same error
			}
		} else {
			stop = showWhile(func() string { return report().String() })
		}
		err = work(ctx, args, endpoint)
		if stop(); err != nil {
			return fmt.Errorf("%s %q: %w", cmd.Name(), args[volume], err)
		}
		last := report()
		if last.problemList = problems.problemList; *asJSON {
			err = printJSON(last)
		} else {
			err = printLine("%s", last)
		}
		if failed := tally.Problems.Load(); err == nil && failed > 0 {
			err = fmt.Errorf("%s could not be copied or deleted; all else is done", count(failed, "path", "paths"))
		}
		return err
	})
}

func (r mirrorReport) String() string {
	text := fmt.Sprintf("%s: %d changed, %d deleted; read %s, sent %s, received %s", count(r.Entries, "entry", "entries"), r.Changed, r.Deleted,
		size(r.BytesRead), size(r.BytesSent), size(r.BytesReceived))
	if r.DryRun {
		return text + "; a dry run, so nothing was done"
	}
	return text
}

// checkApart refuses a copy that would feed on itself, or delete its own source.
func checkApart(source, destination string, opts *mirror.Options) error {
	source, sourceErr := mounts.Resolve(source)
	destination, err := mounts.Resolve(destination)
	if sourceErr != nil || err != nil {
		return nil // the copy says what is wrong with them
	}
	outer, inner := source, destination
	if !mounts.Within(destination, source) {
		if outer, inner = destination, source; !mounts.Within(source, destination) || !opts.Delete {
			return nil
		}
	}
	return checkExcluded(outer, inner, opts)
}

// sparesVolumes refuses a pull that would write in the store of a mounted volume, or delete that or what is mounted.
func sparesVolumes(destination string, opts *mirror.Options) error {
	destination, err := mounts.Resolve(destination)
	table, _ := mounts.Read() // without /proc nothing is mounted
	for i := 0; i < len(table) && err == nil; i++ {
		m := table[i]
		if mounts.Within(destination, m.Store) {
			return fmt.Errorf("%q is in the store of the volume on %q, which only its daemon may change", destination, m.Point)
		}
		for _, precious := range []string{m.Store, m.Point} {
			if opts.Delete && precious != destination && mounts.Within(precious, destination) {
				err = errors.Join(err, checkExcluded(destination, precious, opts))
			}
		}
	}
	return err
}

var snapshotList = regexp.MustCompile("^" + store.SnapshotsName + `(\.[0-9a-f]{32})?$`)

// checkExcluded says whether a walk of outer stays out of inner.
func checkExcluded(outer, inner string, opts *mirror.Options) error {
	between, _ := filepath.Rel(outer, inner) // both are absolute
	for rest := between; rest != "."; rest = path.Dir(rest) {
		if opts.Excludes.Match(rest, true) || snapshotList.MatchString(path.Base(rest)) {
			return nil
		}
	}
	return fmt.Errorf("%q lies in %q; keep the two apart, or give --exclude /%s", inner, outer, between)
}
