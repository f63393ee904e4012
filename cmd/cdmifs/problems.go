package main

import (
	"cmp"
	"unicode/utf8"

	"cdmifs/store"
)

// mostProblems bounds the list that JSON output holds in memory.
const mostProblems = 100_000

const healingAdvice = "backing the same data up again with `rsync -aHAX --ignore-times --whole-file` heals every file and snapshot that uses it"

// jsonPath is a path in a volume.
type jsonPath struct {
	Path string `json:"path"`
	// PathBase64 is the exact path, when JSON cannot hold it as text.
	PathBase64 []byte `json:"path_base64,omitempty"`
}

func newJSONPath(path string) jsonPath {
	if utf8.ValidString(path) {
		return jsonPath{Path: path}
	}
	return jsonPath{path, []byte(path)}
}

type problem struct {
	jsonPath
	Detail string `json:"detail"`
}

type problemList struct {
	ProblemCount int64     `json:"problem_count"`
	Problems     []problem `json:"problems"`
}

// problems prints each as it is found, or keeps them for the JSON.
type problems struct {
	problemList
	bar    *progress
	asJSON bool
}

func newProblems(bar *progress, asJSON bool) *problems {
	return &problems{problemList{Problems: []problem{}}, bar, asJSON}
}

func (p *problems) add(found store.Problem) {
	if p.ProblemCount++; !p.asJSON {
		p.bar.clear()
		_ = printLine("%s: %s", cmp.Or(found.Path, "volume"), found.Detail) // the summary meets the same error
	} else if len(p.Problems) < mostProblems {
		p.Problems = append(p.Problems, problem{newJSONPath(found.Path), found.Detail})
	}
}
