package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

func load(b *bench) {
	scaleTable("Load")
	b.at(cdmifs, func(s *site) {
		note("Eight rsyncs of the tree at once, s", s.mounted(func() { s.sh(`seq 8 | xargs -P 8 -I N rsync -a "$DATA/tree/" mnt/N/`) }))
		s.mounted(func() { s.sh(`seq 8 | xargs -P 8 -I N diff -r --no-dereference "$DATA/tree" mnt/N`) })
		peakMemory(s.peak)
	})
	b.at(cdmifs, func(s *site) {
		note("1,000 open files, each written 2 MiB in turns, s", s.mounted(s.writeInTurns))
		s.mounted(func() {
			for n := range openFiles {
				path := s.path(strconv.Itoa(n))
				expectEqual(path, must(os.ReadFile(path)), fill(make([]byte, turns*turnSize), uint64(n)))
			}
			peakMemory(s.peak)
			const settle, idle = 15 * time.Second, 10 * time.Second
			time.Sleep(settle)
			before := s.cpuTime()
			time.Sleep(idle)
			atMost("Idle, % of a core", 100*float64(s.cpuTime()-before)/float64(idle), 0.01)
		})
	})
}

const openFiles, turns, turnSize = 1000, 32, 64 << 10

func (s *site) writeInTurns() {
	var writers []func()
	buf := make([]byte, turnSize)
	for n := range openFiles {
		file, content := must(os.Create(s.path(strconv.Itoa(n)))), noise(uint64(n))
		defer closeFile(file)
		writers = append(writers, func() { must(file.Write(buf[:must(content.Read(buf))])) })
	}
	for turn := range turns * openFiles {
		writers[turn%openFiles]()
	}
}

// cpuTime is what all the daemon's threads have run, to the nanosecond.
func (s *site) cpuTime() (total time.Duration) {
	for _, path := range must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", s.pid))) {
		total += time.Duration(must(strconv.ParseInt(strings.Fields(string(must(os.ReadFile(path))))[0], 10, 64)))
	}
	return total
}
