package main

import (
	"fmt"
	"math/rand/v2"
	"os"
)

func hugeFile(b *bench) {
	scaleTable("A 20 GiB file")
	const blocks, sample = 20 * gib / mib, 512
	b.at(cdmifs, func(s *site) {
		note("Write, s", s.mounted(func() { s.writeBlocks(s.path("huge"), blocks) }))
		results := samples{}
		for run := range b.runs + 1 {
			for name, first := range map[string]int{"start": 0, "end": blocks - sample} {
				s.mounted(func() {
					// The first run brings both stretches into the disk's cache.
					if seconds := readBlocks(s.path("huge"), first, sample); run > 0 {
						results.add(name, sample/seconds)
					}
				})
			}
		}
		note("Read at its start, MiB/s", results.median("start"))
		atLeast("Speed at its end against that", results.median("end")/results.median("start"), 0.9)
		s.mounted(func() { atMost("Delete, ms", 1000*timed(func() { check(os.Remove(s.path("huge"))) }), 100) })
		peakMemory(s.peak)
	})
}

// thirtyNights backs up an image of which 1% changes each night, in pieces of 16 KiB.
func thirtyNights(b *bench) {
	scaleTable("30 nights of 1% scattered change")
	const size, piece = gib, 16 << 10
	b.at(cdmifs, func(s *site) {
		s.sh(`head -c 1G "$DATA/night1" >image`)
		image, rng := must(os.OpenFile(s.dir+"/image", os.O_RDWR, 0)), rand.New(noise(1))
		defer closeFile(image)
		readSpeed := func(night int) float64 {
			var speeds []float64
			for range b.runs {
				s.mounted(func() { speeds = append(speeds, size/mib/s.timed(fmt.Sprintf("cat mnt/%d >/dev/null", night))) })
			}
			s.mounted(func() { s.sh(fmt.Sprint("cmp image mnt/", night)) })
			return median(speeds)
		}
		s.mounted(func() { s.sh("cp image mnt/0") })
		first, stored, text := readSpeed(0), s.storedMiB(), make([]byte, piece)
		for night := 1; night <= 30; night++ {
			for range size / 100 / piece {
				must(image.ReadAt(text, rng.Int64N(size-piece)))
				must(image.WriteAt(text, rng.Int64N(size/piece)*piece))
			}
			s.mounted(func() { s.sh(fmt.Sprint("cp image mnt/", night)) })
		}
		note("Read the first copy of 1 GiB, MiB/s", first)
		atLeast("Speed of the newest against that", readSpeed(30)/first, 0.5)
		note("Added a night, MiB", (s.storedMiB()-stored)/30)
		peakMemory(s.peak)
	})
}
