package main

import (
	"fmt"
	"math/rand/v2"
	"os"
)

const (
	pageSize     = 4096
	randomPages  = 5000
	transactions = 1000
)

func randomAccess(b *bench) {
	results, rows := samples{}, []string{}
	for _, sys := range []system{cdmifs, gocryptfs} {
		rows = rows[:0]
		record := func(name string, figure float64) {
			results.add(name+sys.name, figure)
			if len(results[name+sys.name]) == 1 {
				rows = append(rows, name)
			}
		}
		for _, blocks := range []int{1024, 4096} {
			b.at(sys, func(s *site) {
				s.mounted(func() { s.writeBlocks(s.path("image"), blocks) })
				for run := range b.runs {
					write, read := s.randomPages(blocks, uint64(run))
					record(fmt.Sprintf("4 KiB read in %d GiB, µs", blocks/1024), read)
					record(fmt.Sprintf("4 KiB overwrite in %d GiB, µs", blocks/1024), write)
				}
			})
		}
		for range b.runs {
			b.at(sys, func(s *site) { record("SQLite transaction, ms", s.sqlite()) })
		}
	}
	table("Random access", "cdmifs", "gocryptfs")
	for _, name := range rows {
		row(name, number(results.median(name+cdmifs.name)), number(results.median(name+gocryptfs.name)))
	}
}

// randomPages overwrites pages all over the image, and reads them on the next mount
// in another order. It returns the microseconds for each.
func (s *site) randomPages(blocks int, seed uint64) (write, read float64) {
	rng, got, want := rand.New(noise(seed)), make([]byte, pageSize), make([]byte, pageSize)
	pages := rng.Perm(blocks * mib / pageSize)[:randomPages]
	each := func(use func(file *os.File, off int64, content []byte)) {
		file := must(os.OpenFile(s.path("image"), os.O_RDWR, 0))
		defer closeFile(file)
		for _, page := range pages {
			use(file, int64(page)*pageSize, fill(want, (seed+1)<<32|uint64(page)))
		}
	}
	write = s.mounted(func() { each(func(file *os.File, off int64, content []byte) { must(file.WriteAt(content, off)) }) })
	rng.Shuffle(len(pages), func(i, j int) { pages[i], pages[j] = pages[j], pages[i] })
	s.mounted(func() {
		read = timed(func() {
			each(func(file *os.File, off int64, content []byte) {
				must(file.ReadAt(got, off))
				expectEqual(file.Name(), got, content)
			})
		})
	})
	return write * 1e6 / randomPages, read * 1e6 / randomPages
}

// sqlite returns the milliseconds of one synced insert, with the default journal.
func (s *site) sqlite() float64 {
	seconds := s.mounted(func() {
		s.sh(fmt.Sprintf(`{ echo 'create table t(b);'; seq %d | sed 's/.*/insert into t values(randomblob(500));/'; } | sqlite3 -bail mnt/db`, transactions))
	})
	s.mounted(func() {
		s.sh(fmt.Sprintf(`[ "$(sqlite3 mnt/db 'pragma integrity_check; select count(*) from t' | xargs)" = "ok %d" ]`, transactions))
	})
	return seconds * 1000 / transactions
}
