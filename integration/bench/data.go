package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
)

const (
	mib = 1 << 20
	gib = 1 << 30
)

// prepareData makes the inputs from Debian's Linux source, once.
func (b *bench) prepareData() {
	if _, err := os.Stat(filepath.Join(b.data, "ready")); err == nil {
		return
	}
	fmt.Fprintln(os.Stderr, "making the inputs in", b.data)
	b.shell(b.data, nil, `rm -rf linux tree; mkdir linux
		xz -dcT0 "$(ls /usr/src/linux-source-*.tar.xz | head -1)" | tar -x -C linux --strip-components 1
		cp -a linux/arch tree
		tar --sort=name -C linux -cf night1 .
		find linux -type f | sort | sed -n '0~200p' | while IFS= read -r file; do echo '/* changed */' >>"$file"; done
		tar --sort=name -C linux -cf night2 .
		head -c 1G /dev/urandom >random
		rm -r linux; sync; touch ready`)
}

// noise is an endless stream that does not compress.
func noise(seed uint64) *rand.ChaCha8 {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	return rand.NewChaCha8(key)
}

func fill(p []byte, seed uint64) []byte {
	_, _ = noise(seed).Read(p) // never fails
	return p
}

// writeBlocks writes a file of so many MiB, the nth of which comes from seed n.
func (b *bench) writeBlocks(path string, blocks int) {
	file, block := must(os.Create(path)), make([]byte, mib)
	defer closeFile(file)
	for n := range blocks {
		check(b.ctx.Err())
		must(file.Write(fill(block, uint64(n))))
	}
}

// readBlocks times reading the blocks of such a file from first on, then verifies them.
func readBlocks(path string, first, blocks int) (seconds float64) {
	file, got, want := must(os.Open(path)), make([]byte, mib), make([]byte, mib)
	defer closeFile(file)
	seconds = timed(func() {
		for n := range blocks {
			must(file.ReadAt(got, int64(first+n)*mib))
		}
	})
	for n := first; n < first+blocks; n++ {
		must(io.ReadFull(io.NewSectionReader(file, int64(n)*mib, mib), got))
		expectEqual(path, got, fill(want, uint64(n)))
	}
	return seconds
}

func expectEqual(path string, got, want []byte) {
	if !bytes.Equal(got, want) {
		check(fmt.Errorf("%s reads back wrong", path))
	}
}

func closeFile(file *os.File) { check(file.Close()) }
