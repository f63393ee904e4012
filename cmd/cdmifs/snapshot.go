package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/control"
	"cdmifs/internal/daemon"
	"cdmifs/internal/jobfile"
	"cdmifs/internal/prune"
	"cdmifs/store"
)

type snapshotReport struct {
	Name         string `json:"name"`
	Created      string `json:"created"`
	Entries      int64  `json:"entries"`
	LogicalBytes int64  `json:"logical_bytes"`
	lockReport
}

func newSnapshotReport(s *store.Snapshot) snapshotReport {
	return snapshotReport{s.Name, cdmi.FormatTime(s.Created.Go()), s.Entries, s.Bytes, newLockReport(&s.Lock)}
}

func newSnapshot() *cobra.Command {
	cmd := group("snapshot", "Take, list, compare, restore and delete snapshots",
		newSnapshotCreate(), newSnapshotList(), newSnapshotDelete(), newSnapshotDiff(), newSnapshotRestore(), newSnapshotPrune())
	cmd.Long = "A snapshot is a directory as it was at one instant. It is read at DIR/cdmi_snapshots/NAME, where mkdir takes one too."
	cmd.Example = "  cdmifs snapshot create ~/backup/host $(date +%F)\n  cdmifs snapshot prune ~/backup/host --keep-daily 7 --keep-monthly 12"
	return cmd
}

// askAboutSnapshots takes a directory and then names, which a shell may have completed with a slash.
func askAboutSnapshots(ctx context.Context, op control.Op, args []string, found func(control.Finding)) (control.Reply, error) {
	request := control.Request{Op: op}
	for _, name := range args[1:] {
		name = strings.TrimSuffix(name, "/")
		if err := store.CheckSnapshotName(name); err != nil {
			return control.Reply{}, fmt.Errorf("%q: %w", name, err)
		}
		request.Names = append(request.Names, name)
	}
	bar := newProgress()
	defer bar.clear()
	return daemon.AskAbout(ctx, args[:1], request, daemon.Observer{Notice: notice, Progress: bar.show, Found: found})
}

func newSnapshotCreate() *cobra.Command {
	cmd := &cobra.Command{Use: "create DIR NAME", Short: "Take a snapshot", Example: "  cdmifs snapshot create ~/backup/host $(date +%F)"}
	asJSON := jsonFlag(cmd)
	return command(cmd, func(ctx context.Context, args []string) error {
		reply, err := askAboutSnapshots(ctx, control.OpSnapshot, args, nil)
		if err == nil && *asJSON {
			err = printJSON(newSnapshotReport(&reply.Snapshots[0]))
		}
		return err
	})
}

func newSnapshotList() *cobra.Command {
	cmd := &cobra.Command{Use: "list DIR", Short: "List a directory's snapshots, oldest first", Example: "  cdmifs snapshot list ~/backup/host"}
	asJSON := jsonFlag(cmd)
	return command(cmd, func(ctx context.Context, args []string) error {
		reply, err := askAboutSnapshots(ctx, control.OpListSnapshots, args, nil)
		if err != nil {
			return err
		}
		reports, rows := []snapshotReport{}, [][]string{{"NAME", "TAKEN", "ENTRIES", "SIZE", "LOCK"}}
		for _, s := range reply.Snapshots {
			reports = append(reports, newSnapshotReport(&s))
			rows = append(rows, []string{s.Name, localTime(s.Created), humanize.Comma(s.Entries), size(s.Bytes), describeLock(&s.Lock)})
		}
		if *asJSON {
			return printJSON(reports)
		}
		return printRows(rows)
	})
}

func newSnapshotDelete() *cobra.Command {
	cmd := &cobra.Command{Use: "delete DIR NAME", Short: "Delete a snapshot", Example: "  cdmifs snapshot delete ~/backup/host 2026-01-31"}
	return command(cmd, func(ctx context.Context, args []string) error {
		_, err := askAboutSnapshots(ctx, control.OpDeleteSnapshot, args, nil)
		return err
	})
}

var differenceMarks = map[store.DifferenceKind]string{
	store.Added: "+", store.Removed: "-", store.ContentDiffers: "M", store.LabelsDiffer: "U", store.Unreadable: "?",
}

func newSnapshotDiff() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "diff DIR A B",
		Short: "List the paths that differ between two snapshots",
		Long: `List what changed from the snapshot A to B: + added, - removed, M other content,
U other metadata, ? a directory that differs and that you may not list.`,
		Example: "  cdmifs snapshot diff ~/backup/host 2026-01-30 2026-01-31",
	}
	asJSON := jsonFlag(cmd)
	return command(cmd, func(ctx context.Context, args []string) (printErr error) {
		before := "[" // the JSON is streamed, since there may be millions
		_, err := askAboutSnapshots(ctx, control.OpDiffSnapshots, args, func(f control.Finding) {
			if !*asJSON {
				printErr = printLine("%s %s", differenceMarks[store.DifferenceKind(f.Detail)], f.Path)
				return
			}
			line, _ := json.Marshal(struct { // it has only strings
				Change string `json:"change"`
				jsonPath
			}{f.Detail, newJSONPath(string(f.Path))})
			_, printErr = fmt.Printf("%s\n  %s", before, line)
			before = ","
		})
		if err == nil && *asJSON {
			_, err = fmt.Println(strings.TrimSuffix(before, ",") + "\n]")
		}
		return errors.Join(err, printErr)
	})
}

func newSnapshotRestore() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "restore DIR NAME DST",
		Short:   "Make a writable copy of a snapshot, moving no data",
		Long:    "Make DST a copy of a snapshot, as cp -a would, by a job that shares its data.\nDST is a new or an empty directory in the same volume.",
		Example: "  cdmifs snapshot restore ~/backup/host 2026-01-31 ~/backup/restored",
	}
	asJSON := jsonFlag(cmd)
	return command(cmd, func(ctx context.Context, args []string) error {
		reply, err := askAboutSnapshots(ctx, control.OpListSnapshots, args[:2], nil)
		if err != nil {
			return err
		}
		j, err := jobfile.SubmitRestore(args[0], reply.IDs[0], args[2])
		if err != nil {
			return err
		}
		return finishClone(ctx, j, fmt.Sprintf("restore %q", args[1]), *asJSON)
	})
}

type pruneReport struct {
	snapshotReport
	Keep   bool         `json:"keep"`
	KeptBy []prune.Rule `json:"kept_by,omitempty"`
}

func newSnapshotPrune() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "prune DIR",
		Short: "Delete the snapshots that no rule keeps",
		Long: `Delete the snapshots of DIR that no rule keeps and no lock protects. A rule keeps the newest
snapshot in each of the last N periods that have one, in the daemon's time zone.`,
		Example: "  cdmifs snapshot prune ~/backup/host --keep-daily 7 --keep-weekly 4 --keep-monthly 12 --dry-run",
	}
	request, counts := control.Request{Op: control.OpPrune, Policy: prune.Policy{}}, map[prune.Rule]*int{}
	for _, rule := range prune.Rules {
		counts[rule] = cmd.Flags().Int("keep-"+string(rule), 0, strings.Replace("keep the last `N` "+string(rule)+" snapshots", " last snapshots", " snapshots", 1))
	}
	cmd.Flags().BoolVarP(&request.DryRun, "dry-run", "n", false, "only show what would go")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		for rule, count := range counts {
			request.Policy[rule] = *count
		}
		return request.Policy.Check()
	}
	asJSON := jsonFlag(cmd)
	return command(cmd, func(ctx context.Context, args []string) error {
		reply, err := askAbout(ctx, args, request)
		if err != nil {
			return err
		}
		reports, rows := []pruneReport{}, [][]string{}
		for _, v := range reply.Verdicts {
			fate := fmt.Sprint("kept ", v.KeptBy)
			if len(v.KeptBy) == 0 && request.DryRun {
				fate = "would be deleted"
			} else if len(v.KeptBy) == 0 {
				fate = "deleted"
			}
			reports = append(reports, pruneReport{newSnapshotReport(&v.Snapshot), len(v.KeptBy) > 0, v.KeptBy})
			rows = append(rows, []string{v.Name, localTime(v.Created), fate})
		}
		if *asJSON {
			return printJSON(reports)
		}
		return printRows(rows)
	})
}
