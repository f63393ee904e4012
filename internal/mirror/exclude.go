package mirror

import (
	"fmt"
	"regexp"
	"strings"
)

// Excludes are patterns as rsync has them. What they match is neither copied nor deleted.
type Excludes []pattern

type pattern struct {
	*regexp.Regexp
	dirsOnly bool
}

var wildcard = regexp.MustCompile(`(?s)\\.|\*\*+|\*|\?|\[[!^]?\]?(?:\[:[a-z]+:\]|[^\]])*\]|.`)

// firstInClass is what stands for itself only there.
var firstInClass = regexp.MustCompile(`^[]-]`)

// Add reads one: * and ? stop at a slash and ** does not, a slash at the start anchors it at the top,
// and one at the end makes it match directories only.
func (e *Excludes) Add(text string) error {
	if strings.HasPrefix(text, "+ ") {
		return fmt.Errorf("%q would include, which is not supported; give only what to leave out", text)
	}
	text = strings.TrimPrefix(text, "- ")
	rest := strings.TrimPrefix(text, "./")
	if strings.HasSuffix(rest, "/***") {
		rest = strings.TrimSuffix(rest, "***")
	}
	rest, dirsOnly := strings.CutSuffix(rest, "/")
	rest, anchored := strings.CutPrefix(rest, "/")
	start := `(?s)(?:^|/)`
	if anchored || strings.HasPrefix(text, "./") {
		start = `(?s)^`
	} else if strings.HasPrefix(rest, "**") && strings.HasPrefix(strings.TrimLeft(rest, "*"), "/") { // at any depth, the top too
		rest = strings.TrimLeft(rest, "*")[1:]
	}
	expression, err := regexp.Compile(start + wildcard.ReplaceAllStringFunc(rest, func(part string) string {
		switch {
		case strings.HasPrefix(part, "**"):
			return ".*"
		case part == "*":
			return "[^/]*"
		case part == "?":
			return "[^/]"
		case len(part) > 3 && (strings.HasPrefix(part, "[!") || strings.HasPrefix(part, "[^")):
			return "[^/" + firstInClass.ReplaceAllString(part[2:], `\$0`)
		case part[0] == '[' && len(part) > 1:
			return part
		case part[0] == '\\' && len(part) > 1:
			part = part[1:]
		}
		return regexp.QuoteMeta(part)
	}) + "$")
	if err != nil || rest == "" {
		return fmt.Errorf("%q is no pattern; write it like *.tmp, /build or cache/", text)
	}
	*e = append(*e, pattern{expression, dirsOnly})
	return nil
}

// Match reports whether a path from the top is excluded itself.
func (e Excludes) Match(path string, isDir bool) bool {
	for _, p := range e {
		if path != "" && (isDir || !p.dirsOnly) && p.MatchString(path) {
			return true
		}
	}
	return false
}
