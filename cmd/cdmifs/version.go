package main

import (
	"context"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"cdmifs/store"
)

// version is set by the Makefile.
var version string

type versionReport struct {
	Version string `json:"version"`
	Format  int    `json:"format"`
	Go      string `json:"go"`
}

func release() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}

func newVersion() *cobra.Command {
	cmd := &cobra.Command{Use: "version", Short: "Show the release and its volume format", Example: "  cdmifs version --json"}
	asJSON := jsonFlag(cmd)
	return command(cmd, func(context.Context, []string) error {
		report := versionReport{release(), store.FormatVersion, runtime.Version()}
		if *asJSON {
			return printJSON(report)
		}
		return printLine("cdmifs %s (volume format %d, %s)", report.Version, report.Format, report.Go)
	})
}
