// Command bench measures cdmifs beside its peers and at scale, and prints
// Markdown tables. Writes are timed until they are durable, reads start on a
// fresh mount, and whatever is read is verified. A fault ends it with status 1;
// a missed target is only marked.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

type section struct {
	name string
	run  func(*bench)
}

var sections = []section{
	{"peers", peers}, {"files", manyFiles}, {"index", largeIndex}, {"huge", hugeFile},
	{"nights", thirtyNights}, {"random", randomAccess}, {"load", load}, {"jobs", jobs}, {"snapshots", snapshots},
	{"http", overHTTP}, {"export", exportAndImport}, {"push", pushAndPull}, {"ds3", bulkJobs},
	{"encryption", encryption}, {"servers", onServers},
}

// bench is what every section works with.
type bench struct {
	ctx    context.Context
	binary string
	data   string // inputs, kept between runs
	work   string
	runs   int
	chart  string
}

// fault ends the benchmark by a panic, so that every mount is undone on the way out.
type fault struct{ error }

func check(err error) {
	if err != nil {
		panic(fault{err})
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func main() {
	var names []string
	for _, s := range sections {
		names = append(names, s.name)
	}
	b := &bench{}
	only := flag.String("only", strings.Join(names, ","), "the sections to run")
	flag.StringVar(&b.binary, "binary", "bin/cdmifs", "the cdmifs to measure")
	flag.StringVar(&b.data, "data", filepath.Join(os.TempDir(), "cdmifs-bench"), "where inputs are kept and stores are made")
	flag.IntVar(&b.runs, "runs", 3, "runs to take the median of")
	flag.StringVar(&b.chart, "chart", "", "draw the section peers in this SVG file")
	flag.Parse()
	chosen := strings.Split(*only, ",")
	if b.runs < 1 || slices.ContainsFunc(chosen, func(name string) bool { return !slices.Contains(names, name) }) {
		flag.Usage()
		os.Exit(2)
	}
	if err := b.run(chosen); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (b *bench) run(chosen []string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case fault:
			err = cause.error
		default:
			panic(cause)
		}
	}()
	b.ctx, b.binary, b.data = ctx, must(filepath.Abs(b.binary)), must(filepath.Abs(b.data))
	check(os.MkdirAll(b.data, 0o755))
	b.work = must(os.MkdirTemp(b.data, "work-"))
	defer func() { _ = os.Remove(b.work) }() // each site clears its own part
	b.prepareData()
	for _, s := range sections {
		if slices.Contains(chosen, s.name) {
			s.run(b)
		}
	}
	return nil
}
