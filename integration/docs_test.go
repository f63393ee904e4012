package integration

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"cdmifs/integration/rig"
)

// Each page's console blocks are one session: "$" starts a command, ">" continues it, and the rest is its output.
func TestExamplesInTheDocs(t *testing.T) {
	for _, page := range []string{"jobs", "metadata", "backups", "http", "transfer", "encryption", "install"} {
		t.Run(page, func(t *testing.T) {
			text, err := os.ReadFile("../docs/" + page + ".md")
			must(t, err)
			var script, want strings.Builder
			for _, block := range regexp.MustCompile("(?s)```console\n(.*?)```").FindAllStringSubmatch(string(text), -1) {
				for line := range strings.Lines(block[1]) {
					switch line[:2] {
					case "$ ":
						script.WriteString("echo\n" + line[2:]) // getfattr ends no line
					case "> ":
						script.WriteString(line[2:])
					default:
						want.WriteString(line)
					}
				}
			}
			got := regexp.MustCompile("\n+").ReplaceAllString(rig.Served(t).Run(script.String()), "\n")
			if got == "" || got != strings.TrimSpace(want.String()) {
				t.Errorf("the examples print\n%s\nand the page says\n%s", got, &want)
			}
		})
	}
}
