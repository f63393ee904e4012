package cut

import (
	"bytes"
	"encoding/binary"
)

var zeros [512]byte

// LeadingZeros counts the zero bytes that start data.
func LeadingZeros(data []byte) int {
	n := 0
	for len(data)-n >= len(zeros) && bytes.Equal(data[n:n+len(zeros)], zeros[:]) {
		n += len(zeros)
	}
	for len(data)-n >= 8 && binary.LittleEndian.Uint64(data[n:]) == 0 {
		n += 8
	}
	for n < len(data) && data[n] == 0 {
		n++
	}
	return n
}

// StartsWithHole reports whether data starts with HoleSize zeros.
func StartsWithHole(data []byte) bool {
	return len(data) >= HoleSize && LeadingZeros(data[:HoleSize]) == HoleSize
}

// firstHole returns where the first hole that starts before limit does, or -1.
// Every hole covers one of the probed bytes, so most data is never looked at.
func firstHole(data []byte, limit int) int {
	data = data[:min(len(data), limit+HoleSize-1)]
	for probe := HoleSize - 1; probe < len(data); probe += HoleSize {
		if data[probe] != 0 {
			continue
		}
		start := probe
		for start > 0 && data[start-1] == 0 {
			start--
		}
		if StartsWithHole(data[start:]) {
			return start
		}
	}
	return -1
}
