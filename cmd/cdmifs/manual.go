package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"regexp"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"
)

// newManual is for the installer.
func newManual() *cobra.Command {
	return command(&cobra.Command{Use: "__manual DIR", Hidden: true}, func(_ context.Context, args []string) error {
		return errors.Join(writeManual(newRoot(), args[0], "1"), writeManual(newMountHelper(), args[0], "8"), writeManual(newUmountHelper(), args[0], "8"))
	})
}

func writeManual(top *cobra.Command, dir, section string) error {
	dir, top.DisableAutoGenTag = filepath.Join(dir, "man"+section), true
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	escapeHelp(top)
	return doc.GenManTree(top, &doc.GenManHeader{Section: section, Source: "cdmifs " + release(), Manual: "cdmifs"}, dir)
}

var markup = regexp.MustCompile(`[*_<\[\\]`)

// escapeHelp keeps the help's plain text from being taken for Markdown, by way of which the pages are made.
func escapeHelp(cmd *cobra.Command) {
	cmd.Long = markup.ReplaceAllString(cmd.Long, `\$0`)
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) { flag.Usage = markup.ReplaceAllString(flag.Usage, `\$0`) })
	for _, child := range cmd.Commands() {
		escapeHelp(child)
	}
}
