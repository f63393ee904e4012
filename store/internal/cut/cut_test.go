package cut

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/restic/chunker"
)

const testPolynomial = chunker.Pol(0x3DA3358B4DC173)

type piece struct{ off, length int }

func newCutter(t testing.TB, least, bits, most int) *Cutter {
	t.Helper()
	c, err := New(Params{testPolynomial, least, bits, most})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// libraryPieces splits data at its holes, byte by byte, and has the library cut the rest.
func libraryPieces(t testing.TB, c *Cutter, data []byte) []piece {
	t.Helper()
	var pieces []piece
	segment := func(start, end int) {
		library := chunker.NewWithBoundaries(bytes.NewReader(data[start:end]), c.Polynomial, uint(c.Min), uint(c.Max))
		library.SetAverageBits(c.Bits)
		for {
			chunk, err := library.Next(nil)
			if errors.Is(err, io.EOF) {
				return
			}
			if err != nil {
				t.Fatal(err)
			}
			pieces = append(pieces, piece{start + int(chunk.Start), int(chunk.Length)})
		}
	}
	start, run := 0, 0
	for i := range len(data) + 1 {
		if i < len(data) && data[i] == 0 {
			run++
			continue
		}
		if run >= HoleSize {
			segment(start, i-run)
			start = i
		}
		run = 0
	}
	segment(start, len(data))
	return pieces
}

// ownPieces shows the cutter step more bytes each time that it is undecided.
func ownPieces(c *Cutter, data []byte, step int) []piece {
	var pieces []piece
	for pos := 0; pos < len(data); {
		if StartsWithHole(data[pos:]) {
			pos += LeadingZeros(data[pos:])
			continue
		}
		for seen, n := 0, 0; n == 0; {
			end := min(pos+seen+step, len(data))
			if n = c.Next(data[pos:end], end == len(data), seen); n > 0 {
				pieces = append(pieces, piece{pos, n})
				pos += n
			}
			seen = end - pos
		}
	}
	return pieces
}

func mixedData(rng *rand.Rand, size int) []byte {
	data := make([]byte, 0, size)
	for len(data) < size {
		switch rng.IntN(6) {
		case 0:
			data = append(data, make([]byte, HoleSize-3+rng.IntN(6))...)
		case 1:
			data = append(data, make([]byte, rng.IntN(3*HoleSize))...)
		case 2:
			data = append(data, bytes.Repeat([]byte{0xff}, rng.IntN(200<<10))...)
		default:
			for range rng.IntN(150 << 10) {
				data = append(data, byte(rng.Uint32()))
			}
		}
	}
	return data
}

func TestCutsAreTheLibrarys(t *testing.T) {
	cutters := []*Cutter{newCutter(t, 16<<10, 14, 128<<10), newCutter(t, 64, 6, 256), newCutter(t, 100, 12, 20000)}
	for seed := range uint64(6) {
		rng := rand.New(rand.NewPCG(seed, 0))
		data := mixedData(rng, 1<<20)
		for _, c := range cutters {
			want := libraryPieces(t, c, data)
			for _, step := range []int{len(data), 1 + rng.IntN(9000)} {
				if got := ownPieces(c, data, step); !slices.Equal(got, want) {
					t.Fatalf("seed %d, %+v, step %d: %d pieces differ from the library's %d", seed, c.Params, step, len(got), len(want))
				}
			}
		}
	}
}

func FuzzCuts(f *testing.F) {
	f.Add([]byte("some text, long enough to be cut more than once by a cutter with tiny chunks; and a little more"), uint16(HoleSize), uint16(7))
	c := newCutter(f, 64, 4, 200)
	f.Fuzz(func(t *testing.T, text []byte, gap, step uint16) {
		data := slices.Concat(text, make([]byte, gap), text)
		if got, want := ownPieces(c, data, int(step)+1), libraryPieces(t, c, data); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func TestBadParamsAreRefused(t *testing.T) {
	for _, params := range []Params{
		{0, 64, 6, 128}, {testPolynomial, 63, 6, 128}, {testPolynomial, 256, 6, 128},
		{testPolynomial, 64, 0, 128}, {testPolynomial, 64, 6, MaxChunk + 1},
	} {
		if _, err := New(params); err == nil {
			t.Errorf("%+v was accepted", params)
		}
	}
}

func BenchmarkNext(b *testing.B) {
	data := make([]byte, 16<<20)
	if _, err := rand.NewChaCha8([32]byte{}).Read(data); err != nil {
		b.Fatal(err)
	}
	c := newCutter(b, 16<<10, 14, 128<<10)
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		for rest := data; len(rest) > 0; {
			rest = rest[c.Next(rest, true, 0):]
		}
	}
}
