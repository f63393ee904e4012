package main

import (
	"fmt"
	"os"
	"strconv"
)

const snapshotFiles = 100_000

func snapshots(b *bench) {
	scaleTable("Snapshots")
	results := samples{}
	for range b.runs {
		b.at(cdmifs, func(s *site) { s.firstSnapshots(results) })
	}
	atMost("The first of 100,000 files, on a fresh mount, s", results.median("first"), 2)
	atMost("The next, after 100 changed files, against that", results.median("next")/results.median("first"), 0.1)
	atMost("Metadata that it adds, MiB", results.median("added"), 1)
	b.at(cdmifs, func(few *site) { b.at(cdmifs, func(many *site) { thousandSnapshots(few, many) }) })
}

func (s *site) snapshot(name string) (seconds float64) {
	s.sh("sync mnt")
	return timed(func() { check(os.Mkdir(s.path("tree/cdmi_snapshots/"+name), 0o755)) })
}

// changeFiles rewrites so many files, spread evenly over the tree.
func (s *site) changeFiles(count, round int) {
	for i := range count {
		n := (i*snapshotFiles/count + round*97) % snapshotFiles
		check(os.WriteFile(s.path("tree/"+inTree.path(n)), smallContent(n+round*snapshotFiles), 0o644))
	}
}

func (s *site) firstSnapshots(results samples) {
	s.mounted(func() { s.createFiles("tree", inTree, snapshotFiles) })
	s.mounted(func() { results.add("first", s.snapshot("first")) })
	s.mounted(func() { s.changeFiles(100, 1) })
	before := s.storedMiB()
	s.mounted(func() { results.add("next", s.snapshot("next")) })
	results.add("added", s.storedMiB()-before)
	s.mounted(func() {
		s.sh(`cd mnt/tree; diff -r 9 cdmi_snapshots/next/9; [ "$("$CDMIFS" snapshot diff . first next | grep -c ^M)" = 100 ]`)
	})
}

// thousandSnapshots compares two volumes with the same history, of which one has kept only the last state.
func thousandSnapshots(few, many *site) {
	const count = 1000
	for _, s := range []*site{few, many} {
		s.mounted(func() {
			s.createFiles("tree", inTree, snapshotFiles)
			for round := range count {
				if s.changeFiles(10, round+1); s == many || round == count-1 {
					check(os.Mkdir(s.path("tree/cdmi_snapshots/"+strconv.Itoa(round)), 0o755))
				}
			}
		})
	}
	results := samples{}
	for run := range few.runs {
		for name, s := range map[string]*site{"few": few, "many": many} {
			s.mounted(func() { results.add("gc"+name, s.timed(`"$CDMIFS" gc mnt`)) })
			s.mounted(func() {
				results.add("walk"+name, s.timed(fmt.Sprintf("[ $(find mnt/tree -type f -size +0 | wc -l) = %d ]", snapshotFiles)))
			})
			results.add("write"+name, s.write("tree", fmt.Sprint("tree/copy", run)))
			s.mounted(func() { s.sh(fmt.Sprint("rm -r mnt/tree/copy", run)) })
		}
	}
	against := func(work string) float64 { return results.median(work+"many") / results.median(work+"few") }
	atMost("rsync into a tree with 1,000 snapshots, against one", against("write"), 1.1)
	atMost("List and stat it, against one", against("walk"), 1.1)
	note("Collect with one snapshot, s", results.median("gcfew"))
	note("Collect with 1,000, of 10 changed files each, s", results.median("gcmany"))
	peakMemory(many.peak)
}
