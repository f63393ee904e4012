package rig

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"testing"
)

// Random returns a seeded source. CDMIFS_SEED picks other runs than the usual one.
func Random(t *testing.T) *rand.Rand {
	seed, _ := strconv.ParseUint(os.Getenv("CDMIFS_SEED"), 10, 64) // unset is zero
	t.Logf("CDMIFS_SEED=%d", seed)
	return rand.New(rand.NewPCG(seed, 1))
}

// Noise returns bytes that do not compress, and depend only on the seed.
func Noise(seed uint64, size int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(data) // never fails
	return data
}

// Write makes a file and the directories above it.
func Write(t *testing.T, path string, data []byte) {
	t.Helper()
	Must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o644)))
}

// Tree fills dir with files, mostly small, and some links. The same names get
// the same sizes from every seed, so only their times tell two versions apart.
func Tree(t *testing.T, dir string, seed uint64, files int) {
	t.Helper()
	sizes := rand.New(rand.NewPCG(7, 7))
	for i := range files {
		size := sizes.IntN(20 << 10)
		if i%100 == 50 {
			size = sizes.IntN(8 << 20)
		}
		path := filepath.Join(dir, fmt.Sprintf("d%d/e%d/f%d", i%7, i%5, i))
		Write(t, path, Noise(seed<<32|uint64(i), size))
		if _, err := os.Lstat(path + ".hard"); i%40 == 0 && err != nil {
			Must(t, errors.Join(os.Link(path, path+".hard"), os.Symlink(filepath.Base(path), path+".soft")))
		}
	}
}
