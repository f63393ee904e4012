package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/control"
	"cdmifs/internal/daemon"
	"cdmifs/store"
)

type scrubReport struct {
	OK        bool  `json:"ok"`
	Entries   int64 `json:"entries"`
	BytesRead int64 `json:"bytes_read"`
	problemList
}

func newScrub() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scrub PATH",
		Short: "Read and verify stored data, and name what is damaged",
		Long: `Read the data of PATH and of its snapshots from the disk, while the volume stays in use.
For the top of a mount, or a store, that is everything. Each damaged path is named, and the
exit status is then 1. The scrub is a job, which ` + "`cdmifs job pause`" + ` can pause.`,
		Example: "  cdmifs scrub --rate 50M ~/backup",
	}
	request := control.Request{Op: control.OpScrub}
	cmd.Flags().Func("rate", "read at most `SIZE` a second", func(text string) (err error) {
		request.Rate, err = cdmi.ParseRate(text)
		return err
	})
	asJSON := jsonFlag(cmd)
	return command(cmd, func(ctx context.Context, args []string) (err error) {
		bar := newProgress()
		problems, observer := newProblems(bar, *asJSON), bar.observer()
		observer.Found = func(f control.Finding) { problems.add(store.Problem{Path: string(f.Path), Detail: f.Detail}) }
		var reply control.Reply
		if daemon.IsUnderMount(args[0]) {
			reply, err = daemon.AskAbout(ctx, args, request, observer)
		} else {
			reply, err = daemon.Ask(ctx, args[0], request, observer)
		}
		if bar.clear(); err != nil {
			return err
		}
		if s := reply.Scrubbed; *asJSON {
			err = printJSON(scrubReport{s.Damaged == 0, s.Entries, s.BytesRead, problems.problemList})
		} else {
			err = printLine("read %s for %s; found %s", size(s.BytesRead), count(s.Entries, "entry", "entries"), count(s.Damaged, "damaged path", "damaged paths"))
		}
		if err == nil && reply.Scrubbed.Damaged > 0 {
			err = errors.New("there is damage; " + healingAdvice)
		}
		return err
	})
}
