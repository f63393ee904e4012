package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// newManual is for the installer. Cobra's own generator takes help for Markdown, and drops the names of flags' values.
func newManual() *cobra.Command {
	return command(&cobra.Command{Use: "__manual DIR", Hidden: true}, func(_ context.Context, args []string) error {
		return errors.Join(writeManual(newRoot(), args[0], 1), writeManual(newMountHelper(), args[0], 8), writeManual(newUmountHelper(), args[0], 8))
	})
}

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func writeManual(cmd *cobra.Command, dir string, section int) error {
	path := fmt.Sprintf("%s/man%d/%s.%[2]d", dir, section, pageName(cmd))
	err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(manualPage(cmd, section)), 0o644))
	for _, child := range cmd.Commands() {
		if child.IsAvailableCommand() {
			err = errors.Join(err, writeManual(child, dir, section))
		}
	}
	return err
}

var quoted = regexp.MustCompile("`([^`]*)`")

func roff(text string) string {
	text = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "~", `\(ti`, "…", "...", "\n\n", "\n.PP\n", "\n.", "\n\\&.").Replace(text)
	return quoted.ReplaceAllString(text, `\fB$1\fR`)
}

func manualPage(cmd *cobra.Command, section int) string {
	var page strings.Builder
	add := func(format string, args ...any) { fmt.Fprintf(&page, format+"\n", args...) }
	add(".TH %s %d \"\" \"cdmifs %s\" cdmifs\n.nh\n.ad l", roff(strings.ToUpper(pageName(cmd))), section, release())
	add(".SH NAME\n%s \\- %s\n.SH SYNOPSIS\n.B %s", roff(pageName(cmd)), roff(cmd.Short), roff(cmd.UseLine()))
	if cmd.HasAvailableSubCommands() {
		add("COMMAND")
	}
	add(".SH DESCRIPTION\n%s", roff(cmp.Or(cmd.Long, cmd.Short+".")))
	if cmd.HasAvailableSubCommands() {
		add(".SH COMMANDS")
	}
	for _, child := range cmd.Commands() {
		if child.IsAvailableCommand() {
			add(".TP\n.BR %s (%d)\n%s", roff(pageName(child)), section, roff(child.Short))
		}
	}
	cmd.InitDefaultHelpFlag() // which also brings in the flags that it inherits
	add(".SH OPTIONS")
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(flag)
		names := strings.TrimPrefix("-"+flag.Shorthand+", --"+flag.Name, "-, ")
		add(".TP\n\\fB%s\\fR \\fI%s\\fR\n%s", roff(names), roff(value), roff(usage))
	})
	if cmd.Example != "" {
		add(".SH EXAMPLES\n.EX\n%s\n.EE", roff(cmd.Example))
	}
	if cmd.Name() != "cdmifs" {
		add(".SH SEE ALSO\n.BR cdmifs (1)")
	}
	return page.String()
}
