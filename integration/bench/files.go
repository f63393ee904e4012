package main

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// layout places the nth of many files.
type layout struct {
	name string
	path func(n int) string
}

// Names come in no order, as they would from a hash or a camera's several cards.
func scattered(n int) string { return fmt.Sprintf("%08x.dat", uint32(n)*2654435761) }

var (
	inTree      = layout{"a tree", func(n int) string { return fmt.Sprintf("%d/%d/%s", n/10000, n/100%100, scattered(n)) }}
	inDirectory = layout{"one directory", func(n int) string { return "0/" + scattered(n) }}
)

func smallContent(n int) []byte { return fmt.Appendf(nil, "%0*d\n", 100+n%400, n) }

func (s *site) createFiles(under string, l layout, count int) {
	for n := range count {
		path := s.path(filepath.Join(under, l.path(n)))
		if n%100 == 0 {
			check(s.ctx.Err())
			check(os.MkdirAll(filepath.Dir(path), 0o755))
		}
		fd := must(unix.Open(path, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o644))
		must(unix.Write(fd, smallContent(n)))
		check(unix.Close(fd))
	}
}

func manyFiles(b *bench) {
	scaleTable("Many files")
	peak := 0.0
	for _, l := range []layout{inTree, inDirectory} {
		var create, walk [2]float64
		for i, count := range []int{100_000, 1_000_000} {
			b.at(cdmifs, func(s *site) {
				micros := 1e6 / float64(count)
				create[i] = s.mounted(func() { s.createFiles("", l, count) }) * micros
				s.mounted(func() {
					walk[i] = s.timed(fmt.Sprintf("[ $(find mnt -type f -size +0 | wc -l) = %d ]", count)) * micros
					for n := 0; n < count; n += 97 {
						expectEqual(l.path(n), must(os.ReadFile(s.path(l.path(n)))), smallContent(n))
					}
				})
				if l.name == inDirectory.name && i == 1 {
					s.coldStat(l.path(count / 2))
				}
				peak = max(peak, s.peak)
			})
		}
		note("Create 100,000 in "+l.name+", µs a file", create[0])
		atMost("Create 1,000,000, cost a file against that", create[1]/create[0], 1.3)
		note("List and stat 100,000 in "+l.name+", µs a file", walk[0])
		atMost("List and stat 1,000,000, cost a file against that", walk[1]/walk[0], 1.3)
	}
	peakMemory(peak)
}

func (s *site) coldStat(name string) {
	s.mounted(func() {
		before := s.daemonFigure("status", "RssAnon:")
		note("First stat after mounting, among 1,000,000, ms", 1000*timed(func() { must(os.Stat(s.path(name))) }))
		note("Memory that it takes, MiB", max(0, s.daemonFigure("status", "RssAnon:")-before)/1024)
	})
}
