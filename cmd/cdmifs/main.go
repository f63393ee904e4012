// Command cdmifs mounts and looks after deduplicating volumes. It holds flags
// and wording only, a file for each command.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

const (
	exitFailed = 1
	exitUsage  = 2
)

// failure marks an error met while doing the work. Any other is wrong usage.
type failure struct{ error }

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	top, usageStatus, failedStatus := newRoot(), exitUsage, exitFailed
	if helper := helperFor(filepath.Base(os.Args[0])); helper != nil {
		top, usageStatus, failedStatus = helper, helperUsage, helperFailed
	}
	top.SilenceErrors, top.SilenceUsage = true, true
	cmd, err := top.ExecuteContextC(ctx)
	var failed failure
	switch {
	case err == nil:
		return 0
	case !errors.As(err, &failed):
		notice(fmt.Sprintf("%s\nSee `%s --help`.", strings.TrimSpace(err.Error()), cmd.CommandPath()))
		return usageStatus
	case errors.Is(failed.error, context.Canceled):
		notice("interrupted")
	default:
		notice(err.Error())
	}
	return failedStatus
}

func newRoot() *cobra.Command {
	root := group("cdmifs", "A writable, deduplicating filesystem",
		newInit(), newMount(), newServe(), newUmount(), newPassphrase(), keyFileFlag(newUser()), newExport(), newImport(), newPush(), newPull(),
		keyFileFlag(newStatus()), keyFileFlag(newCheck()), keyFileFlag(newGC()), newClone(), newJob(),
		newSnapshot(), newRetain(), keyFileFlag(newRelease()), newDu(), keyFileFlag(newScrub()), keyFileFlag(newRecover()), newVersion(), newManual())
	root.Long = `cdmifs is a writable, deduplicating filesystem.

STORE is a volume's directory, MNT its mount point, and PATH anything under a mount;
status, gc and scrub also take a STORE.
Exit status: 0 done, 1 failed, 2 wrong usage.`
	root.Example = `  cdmifs mount ~/backup.store ~/backup
  rsync -aHAX ~/work/ ~/backup/work/
  cdmifs status ~/backup
  cdmifs umount ~/backup`
	root.Version = release()
	return root
}

// group returns a command that only holds others, so naming none is wrong usage.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name, Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("name a command\n\n" + cmd.UsageString())
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %s?", args[0], strings.Join(near, " or "))
			}
			return fmt.Errorf("unknown command %q", args[0])
		},
	}
	cmd.AddCommand(commands...)
	return cmd
}

// command completes cmd, whose Use names its arguments, with the work that it does.
func command(cmd *cobra.Command, work func(ctx context.Context, args []string) error) *cobra.Command {
	names := strings.Fields(cmd.Use)[1:]
	cmd.Args = func(_ *cobra.Command, args []string) error {
		if len(args) < len(names) {
			return fmt.Errorf("missing %s", strings.Join(names[len(args):], " and "))
		} else if len(args) > len(names) && !strings.HasSuffix(cmd.Use, "...") {
			return fmt.Errorf("unexpected argument %q", args[len(names)])
		}
		if empty := slices.Index(args, ""); empty >= 0 {
			return fmt.Errorf("%s is empty", names[min(empty, len(names)-1)])
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := work(cmd.Context(), args); err != nil {
			return failure{err}
		}
		return nil
	}
	return cmd
}
