package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
)

// comparison is one row: cdmifs must stay within a ratio of one peer.
type comparison struct {
	work  string
	ratio float64
	peer  string
}

var (
	treeWrite   = comparison{"Tree: first backup, s", 1, gocryptfs.name}
	treeAgain   = comparison{"Tree: nothing changed, s", 1, gocryptfs.name}
	treeRead    = comparison{"Tree: read, s", 0.8, borg.name}
	treeStored  = comparison{"Tree: stored, MiB", 0.9, borg.name}
	randomWrite = comparison{"1 GiB random: write, s", 0.6, borg.name}
	randomCopy  = comparison{"1 GiB random: second copy, s", 0.7, plain.name}
	randomRead  = comparison{"1 GiB random: read, s", 0.4, borg.name}
	firstWrite  = comparison{"Tar, night 1: write, s", 0.9, restic.name}
	firstStored = comparison{"Tar, night 1: stored, MiB", 1.07, restic.name}
	secondWrite = comparison{"Tar, night 2: write, s", 0.8, restic.name}
	secondAdds  = comparison{"Tar, night 2: added, MiB", 0.12, restic.name}
	secondRead  = comparison{"Tar, night 2: read, s", 0.7, borg.name}

	comparisons = []comparison{
		treeWrite, treeAgain, treeRead, treeStored, randomWrite, randomCopy, randomRead,
		firstWrite, firstStored, secondWrite, secondAdds, secondRead,
	}
)

type recorder func(comparison, float64)

func peers(b *bench) {
	systems, results, peak := []system{cdmifs, plain, gocryptfs, restic, borg}, samples{}, 0.0
	for range b.runs {
		for _, workload := range []func(*site, recorder){treeWorkload, randomWorkload, nightlyWorkload} {
			for _, sys := range systems {
				b.at(sys, func(s *site) {
					workload(s, func(c comparison, figure float64) { results.add(c.work+sys.name, figure) })
					peak = max(peak, s.peak)
				})
			}
		}
	}
	if b.chart != "" {
		check(os.WriteFile(b.chart, []byte(drawChart([]system{cdmifs, gocryptfs, restic, borg, plain}, results)), 0o644))
	}
	table("Beside the peers", "cdmifs", "plain", "gocryptfs", "restic", "borg", "Ratio", "Target")
	for _, c := range comparisons {
		cells := []string{c.work}
		for _, sys := range systems {
			if results[c.work+sys.name] == nil {
				cells = append(cells, "")
			} else {
				cells = append(cells, number(results.median(c.work+sys.name)))
			}
		}
		ratio := results.median(c.work+cdmifs.name) / results.median(c.work+c.peer)
		row(append(cells, fmt.Sprintf("%.2f", ratio), verdict(fmt.Sprintf("≤ %v × %s", c.ratio, c.peer), ratio <= c.ratio))...)
	}
	row("Peak anonymous memory, MiB", number(peak), "", "", "", "", "", verdict(fmt.Sprint("≤ ", memoryBudgetMiB), peak <= memoryBudgetMiB))
}

func treeWorkload(s *site, record recorder) {
	record(treeWrite, s.write("tree", "t"))
	record(treeStored, s.storedMiB())
	record(treeAgain, s.write("tree", "t"))
	record(treeRead, s.read("tree", "t"))
}

func randomWorkload(s *site, record recorder) {
	record(randomWrite, s.write("random", "a"))
	record(randomRead, s.read("random", "a"))
	if s.backup == "" { // the others would pass over an unchanged file unread
		record(randomCopy, s.write("random", "b"))
	}
}

func nightlyWorkload(s *site, record recorder) {
	record(firstWrite, s.write("night1", "1"))
	first := s.storedMiB()
	record(firstStored, first)
	record(secondWrite, s.write("night2", "2"))
	record(secondAdds, s.storedMiB()-first)
	record(secondRead, s.read("night2", "2"))
}

func (s *site) names(source, name string) []string {
	return []string{"SRC=" + filepath.Join(s.data, source), "NAME=" + name}
}

// write times a backup of an input that is in the page cache.
func (s *site) write(source, name string) (seconds float64) {
	env := s.names(source, name)
	s.sh(`find "$SRC" -type f -exec cat {} + >/dev/null; sync`, env...)
	if s.backup != "" {
		return s.timed(s.backup, env...)
	}
	return s.mounted(func() {
		s.sh(`if [ -d "$SRC" ]; then rsync -a "$SRC/" "mnt/$NAME/"; else cp "$SRC" "mnt/$NAME"; fi`, env...)
	})
}

func (s *site) read(source, name string) (seconds float64) {
	env, view := s.names(source, name), cmp.Or(s.view, `"mnt/$NAME"`)
	s.mounted(func() {
		seconds = s.timed(`if [ -d "$SRC" ]; then tar -C `+view+` -cf - . | cat; else cat `+view+`; fi >/dev/null`, env...)
		s.sh(`diff -r --no-dereference "$SRC" `+view, env...)
	})
	return seconds
}
