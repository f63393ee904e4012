package content

import (
	"slices"
	"sort"

	"cdmifs/store/internal/buffers"
)

const (
	// A span grows by doubling up to this length; a stream then goes on in
	// spans of streamSpan, so that its bytes are copied only once.
	growUpTo   = 128 << 10
	streamSpan = 1 << 20

	spanOverhead = 128
)

// span is a stretch of written bytes.
type span struct {
	off int64
	buf *buffers.Buffer
}

func (s span) end() int64 { return s.off + int64(len(s.buf.B)) }

// Dirty holds the changes to a file that are not in its map yet. The zero value
// is empty.
type Dirty struct {
	spans []span // in order, not overlapping
	// seams are offsets near which the map's cuts may be wrong.
	seams []int64

	memory  int64
	patches int64 // stretches that do not continue another
	written bool
	lowest  int64 // offset written, if any was
	latest  int64 // end of the latest write
	resume  Tail  // the end that the previous Store left over
}

// Empty reports whether there is nothing to store.
func (d *Dirty) Empty() bool { return len(d.spans) == 0 && len(d.seams) == 0 }

// Memory is what the changes take.
func (d *Dirty) Memory() int64 { return d.memory }

// Patches counts the separate stretches written. Storing each can rewrite the
// chunks on either side.
func (d *Dirty) Patches() int64 { return d.patches }

// Release frees the buffers and leaves d empty.
func (d *Dirty) Release() {
	for _, s := range d.spans {
		s.buf.Release()
	}
	*d = Dirty{}
}

// Seam notes that the file was cut short, lengthened or spliced at off.
func (d *Dirty) Seam(off int64) {
	d.touch(off)
	d.seams = append(d.seams, off)
}

func (d *Dirty) touch(off int64) {
	if !d.written || off < d.lowest {
		d.written, d.lowest = true, off
	}
}

// Write copies p to offset off.
func (d *Dirty) Write(p []byte, off int64) {
	d.touch(off)
	d.latest = off + int64(len(p))
	d.put(p, off, true)
}

// after returns the index of the first span that ends after off.
func (d *Dirty) after(off int64) int {
	return sort.Search(len(d.spans), func(i int) bool { return d.spans[i].end() > off })
}

func (d *Dirty) put(p []byte, off int64, overwrite bool) {
	for len(p) > 0 {
		i, n := d.after(off), len(p)
		switch {
		case i < len(d.spans) && d.spans[i].off <= off:
			old := d.spans[i].buf.B[off-d.spans[i].off:]
			if n = min(n, len(old)); overwrite {
				copy(old, p)
			}
		case i < len(d.spans):
			n = d.insert(i, p[:min(int64(n), d.spans[i].off-off)], off)
		default:
			n = d.insert(i, p, off)
		}
		p, off = p[n:], off+int64(n)
	}
}

// insert puts a prefix of p in the gap before span i, and returns its length.
func (d *Dirty) insert(i int, p []byte, off int64) int {
	size := min(len(p), streamSpan)
	if i > 0 && d.spans[i-1].end() == off {
		buf := d.spans[i-1].buf
		if need := len(buf.B) + len(p); need > cap(buf.B) && need <= growUpTo {
			d.memory -= int64(cap(buf.B))
			buf = buf.Grow(max(need, 2*len(buf.B)))
			d.memory += int64(cap(buf.B))
			d.spans[i-1].buf = buf
		}
		if n := min(len(p), cap(buf.B)-len(buf.B)); n > 0 {
			buf.B = append(buf.B, p[:n]...)
			return n
		}
		size = min(streamSpan, max(size, 4*len(buf.B)))
	} else {
		d.patches++
	}
	buf := buffers.Get(size)
	buf.B = append(buf.B, p[:min(len(p), cap(buf.B))]...)
	d.spans = slices.Insert(d.spans, i, span{off, buf})
	d.memory += int64(cap(buf.B)) + spanOverhead
	return len(buf.B)
}

// Underlay takes over the part of older, an earlier set of changes, that Store
// left as its tail, wherever d has nothing newer.
func (d *Dirty) Underlay(older *Dirty, tail Tail) {
	for _, s := range older.spans[older.after(tail.Off):] {
		skip := max(0, tail.Off-s.off)
		d.put(s.buf.B[skip:], s.off+skip, false)
	}
	d.seams = append(d.seams, tail.end)
	d.resume = tail
}

// Restore takes back all of older, which could not be stored.
func (d *Dirty) Restore(older *Dirty) {
	for _, s := range older.spans {
		d.put(s.buf.B, s.off, false)
	}
	d.seams = append(d.seams, older.seams...)
}

// Range is a stretch of a file.
type Range struct{ Lo, Hi int64 }

// Fill copies the changed bytes among gaps into p, which stands at offset off.
// It appends what is left of the gaps to rest.
func (d *Dirty) Fill(p []byte, off int64, gaps, rest []Range) []Range {
	for _, gap := range gaps {
		for _, s := range d.spans[d.after(gap.Lo):] {
			if s.off >= gap.Hi {
				break
			}
			if s.off > gap.Lo {
				rest, gap.Lo = append(rest, Range{gap.Lo, s.off}), s.off
			}
			gap.Lo += int64(copy(p[gap.Lo-off:gap.Hi-off], s.buf.B[gap.Lo-s.off:]))
		}
		if gap.Lo < gap.Hi {
			rest = append(rest, gap)
		}
	}
	return rest
}

// changes lists the changed stretches and the seams, in order of their starts.
func (d *Dirty) changes(into []Range) []Range {
	for _, s := range d.spans {
		if last := len(into) - 1; last >= 0 && into[last].Hi == s.off {
			into[last].Hi = s.end()
		} else {
			into = append(into, Range{s.off, s.end()})
		}
	}
	if len(d.seams) > 0 {
		for _, seam := range d.seams {
			into = append(into, Range{seam, seam})
		}
		sort.Slice(into, func(i, j int) bool { return into[i].Lo < into[j].Lo })
	}
	return into
}

// streamEnd returns the end of the last stretch, if the latest write ended there
// and the stretch is at least least long: more of it is then likely to follow.
func (d *Dirty) streamEnd(least int64) (end int64, streaming bool) {
	i := len(d.spans) - 1
	if i < 0 || d.spans[i].end() != d.latest {
		return 0, false
	}
	for i > 0 && d.spans[i-1].end() == d.spans[i].off {
		i--
	}
	return d.latest, d.latest-d.spans[i].off >= least && !slices.ContainsFunc(d.seams, func(s int64) bool { return s > d.latest })
}
