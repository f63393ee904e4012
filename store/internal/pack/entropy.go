package pack

import "bytes"

// retryEvery is how often an encoder tries zstd on a stream that has not been
// compressing, in case it has repeats that a sample cannot show.
const retryEvery = 16

// looksRandom reports whether every stretch of data has bytes spread as evenly
// as those of encrypted or compressed files. It reads a sixteenth of them.
func looksRandom(data []byte) bool {
	const stretch, sample = 4096, 256
	// Of 256 random bytes, 162 ± 5 are distinct.
	const leastDistinct = 138
	for ; len(data) >= sample; data = data[min(stretch, len(data)):] {
		var seen [256]byte
		for _, b := range data[:sample] {
			seen[b] = 1
		}
		if bytes.Count(seen[:], []byte{1}) < leastDistinct {
			return false
		}
	}
	return true
}
