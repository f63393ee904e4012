// Package buffers recycles byte slices, so that moving data allocates nothing.
// A buffer is at most a quarter larger than was asked for.
package buffers

import (
	"math/bits"
	"sync"
)

const smallest = 512

// Buffer is a recycled slice. Its bytes are not cleared between uses.
type Buffer struct {
	B     []byte
	class int
}

// Four classes to each power of two.
var pools [4 * 64]sync.Pool

// Get returns an empty buffer with room for size bytes.
func Get(size int) *Buffer {
	last := max(size, smallest) - 1
	shift := bits.Len(uint(last)) - 3
	class := 4*shift + last>>shift&3
	if buf, ok := pools[class].Get().(*Buffer); ok {
		return buf
	}
	return &Buffer{B: make([]byte, 0, (last>>shift+1)<<shift), class: class}
}

// Release gives the buffer back. Nothing may use its bytes afterwards.
func (b *Buffer) Release() {
	b.B = b.B[:0]
	pools[b.class].Put(b)
}

// Grow returns a buffer with the same bytes and room for size in all. It
// releases b if that is another one.
func (b *Buffer) Grow(size int) *Buffer {
	if size <= cap(b.B) {
		return b
	}
	larger := Get(size)
	larger.B = append(larger.B, b.B...)
	b.Release()
	return larger
}
