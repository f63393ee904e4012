// Package cut decides where content is cut into chunks. The cuts depend only on
// the bytes: every run of at least HoleSize zeros is a hole, and the data
// between holes is cut exactly as restic/chunker would cut it.
package cut

import (
	"errors"
	"fmt"

	"github.com/restic/chunker"
)

const (
	// HoleSize is the shortest run of zeros that is not stored.
	HoleSize = 4096
	// MaxChunk bounds every chunk, whoever cut it.
	MaxChunk = 8 << 20

	window = 64 // bytes under the Rabin fingerprint
	degree = 53 // of the polynomial
)

// Params are fixed for the life of a volume.
type Params struct {
	Polynomial chunker.Pol `json:"polynomial"`
	Min        int         `json:"min"`
	Bits       int         `json:"bits"`
	Max        int         `json:"max"`
}

// NewParams returns the default sizes with a random polynomial.
func NewParams() (Params, error) {
	polynomial, err := chunker.RandomPolynomial()
	return Params{Polynomial: polynomial, Min: 16 << 10, Bits: 14, Max: 128 << 10}, err
}

// Cutter finds cuts. It is safe for concurrent use.
type Cutter struct {
	Params
	tables tables
}

// New checks params and prepares their tables.
func New(params Params) (*Cutter, error) {
	switch {
	case params.Polynomial.Deg() != degree:
		return nil, fmt.Errorf("the chunker's polynomial must have degree %d", degree)
	case params.Min < window || params.Max < params.Min || params.Max > MaxChunk:
		return nil, fmt.Errorf("chunk sizes must satisfy %d <= min <= max <= %d", window, MaxChunk)
	case params.Bits < 1 || params.Bits > 23:
		return nil, errors.New("the chunker's bits must be from 1 to 23")
	}
	c := &Cutter{Params: params}
	c.tables.fill(params.Polynomial, params.Bits)
	return c, nil
}

// Next returns the length of the chunk that starts data, or 0 if that depends
// on bytes that follow. Final says that none follow. Data must not start with a
// hole. Scanned is the length of a prefix for which Next already returned 0.
func (c *Cutter) Next(data []byte, final bool, scanned int) int {
	// An earlier cut would have been returned, unless zeros left it in doubt.
	end := c.tables.scan(data[:min(len(data), c.Max)], max(c.Min, scanned-HoleSize))
	if end == 0 && len(data) >= c.Max {
		end = c.Max
	}
	found := end > 0
	if !found {
		end = len(data)
	}
	if hole := firstHole(data, end); hole >= 0 {
		return hole
	}
	if final {
		return end
	}
	// Zeros from before the cut to the end of data may yet grow into a hole.
	if !found || (data[end-1] == 0 && LeadingZeros(data[end:]) == len(data)-end) {
		return 0
	}
	return end
}
