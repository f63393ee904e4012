package main

import (
	"encoding/binary"
	"fmt"
	"path/filepath"

	"cdmifs/store"
)

const (
	indexFiles    = 100
	chunksPerFile = 100_000
)

// buildIndex fills a volume of the usual chunk sizes with tiny chunks: eight
// bytes between two holes are a chunk.
func (s *site) buildIndex() {
	const stride, perWrite = 4096 + 8, 250
	v := must(store.Open(filepath.Join(s.dir, "store"), store.Options{Create: true}))
	defer func() { check(v.Close()) }()
	root := v.As(store.Owner{})
	block, values := make([]byte, stride*perWrite), noise(1)
	for n := range indexFiles {
		check(s.ctx.Err())
		attr := must(root.Create(store.Root, fmt.Sprint("tiny", n), store.Spec{Mode: store.TypeRegular | 0o644}))
		file := must(root.OpenFile(attr.Ino, true))
		for off := 0; off < stride*chunksPerFile; off += len(block) {
			for at := 0; at < len(block); at += stride {
				binary.LittleEndian.PutUint64(block[at:], values.Uint64()|1<<56|1)
			}
			must(file.WriteAt(block, int64(off), 0))
		}
		file.Close()
	}
	if chunks := must(v.Status()).Chunks; chunks != indexFiles*chunksPerFile {
		check(fmt.Errorf("the index has %d chunks", chunks))
	}
}

// ingest times new data: each run shifts the input's bytes to other values.
func (s *site) ingest(results samples, name string) {
	for run := range s.runs {
		s.sh(fmt.Sprintf(`tr '\000-\377' '\%03o-\377\000-\%03o' <"$DATA/random" >input; sync`, run+1, run))
		results.add(name, s.mounted(func() { s.sh(fmt.Sprint("cp input mnt/new", run)) }))
	}
	s.mounted(func() { s.sh(fmt.Sprint("cmp input mnt/new", s.runs-1)) })
}

func largeIndex(b *bench) {
	scaleTable("10 million chunks")
	results := samples{}
	b.at(cdmifs, func(s *site) { s.ingest(results, "empty") })
	b.at(cdmifs, func(s *site) {
		note("Build the index, s", timed(s.buildIndex))
		s.ingest(results, "large")
		note("Write 1 GiB to an empty volume, s", results.median("empty"))
		atLeast("Speed with the large index against that", results.median("empty")/results.median("large"), 0.7)
		atMost("Mount, s", s.timed(s.mount), 2)
		s.sh(`cp "$DATA/night1" mnt/cut 2>/dev/null & sleep 2.5; kill -9 "$("$CDMIFS" status --json mnt | grep -oP '"pid": \K\d+')"; wait`)
		atMost("Mount after a kill in mid-write, s", s.timed(s.mount), 2)
		s.sh(s.unmount)
		s.mounted(func() { note("Collect after deleting a tenth, s", s.timed(`rm mnt/tiny?; "$CDMIFS" gc mnt`)) })
		s.sh(`"$CDMIFS" check store`)
		peakMemory(s.peak)
	})
}
