package cut

import "github.com/restic/chunker"

const (
	// A fingerprint depends on the last 64 bytes alone, so lanes can scan
	// neighbouring stretches at once, and hide each other's table look-ups.
	lanes     = 4
	laneBytes = 1024
	block     = lanes * laneBytes

	topShift = degree - 8
)

type tables struct {
	reduce [256]uint64 // takes the byte above the degree out again
	leave  [256]uint64 // cancels the byte that has just left the window
	mask   uint64
}

func (t *tables) fill(polynomial chunker.Pol, bits int) {
	t.mask = 1<<bits - 1
	for b := range chunker.Pol(256) {
		t.reduce[b] = uint64((b << degree).Mod(polynomial) | b<<degree)
		shifted := b
		for range window {
			shifted = (shifted << 8).Mod(polynomial)
		}
		t.leave[b] = uint64(shifted)
	}
}

func (t *tables) push(sum uint64, in byte) uint64 {
	return sum<<8 ^ uint64(in) ^ t.reduce[byte(sum>>topShift)]
}

func (t *tables) slide(sum uint64, out, in byte) uint64 {
	return sum<<8 ^ (uint64(in) ^ t.leave[out]) ^ t.reduce[byte(sum>>topShift)]
}

// scan returns the least n >= from at which the fingerprint of data[n-64:n]
// calls for a cut, or 0.
func (t *tables) scan(data []byte, from int) int {
	for ; from+block <= len(data); from += block {
		if hit := t.scanBlock((*[window + block]byte)(data[from-window:])); hit >= 0 {
			return from + hit
		}
	}
	if from <= len(data) {
		if hit := t.scanLane(data[from-window:]); hit >= 0 {
			return from + hit
		}
	}
	return 0
}

// scanLane returns the offset of the first window of data that hits, or -1.
func (t *tables) scanLane(data []byte) int {
	var sum uint64
	for _, in := range data[:window] {
		sum = t.push(sum, in)
	}
	return t.finishLane(data, sum)
}

// finishLane is scanLane given the fingerprint of the first window.
func (t *tables) finishLane(data []byte, sum uint64) int {
	for i, in := range data[window:] {
		if sum&t.mask == 0 {
			return i
		}
		sum = t.slide(sum, data[i], in)
	}
	if sum&t.mask == 0 {
		return len(data) - window
	}
	return -1
}

// scanBlock is scanLane for the first `block` windows of data.
func (t *tables) scanBlock(data *[window + block]byte) int {
	var sums [lanes]uint64
	i := t.runLanes(data, &sums)
	if i == laneBytes {
		return -1
	}
	// One lane has hit, but a lane before it may hit further on.
	for lane, sum := range sums {
		start := lane * laneBytes
		if hit := t.finishLane(data[start+i:start+laneBytes+window-1], sum); hit >= 0 {
			return start + i + hit
		}
	}
	panic("cut: a lane's hit was lost")
}

// runLanes steps all lanes until one hits, and returns the number of steps.
func (t *tables) runLanes(data *[window + block]byte, sums *[lanes]uint64) int {
	var a, b, c, d uint64
	for i := range window {
		a = t.push(a, data[i])
		b = t.push(b, data[i+laneBytes])
		c = t.push(c, data[i+2*laneBytes])
		d = t.push(d, data[i+3*laneBytes])
	}
	mask := t.mask
	for i := range laneBytes {
		if a&mask == 0 || b&mask == 0 || c&mask == 0 || d&mask == 0 {
			*sums = [lanes]uint64{a, b, c, d}
			return i
		}
		a = t.slide(a, data[i], data[i+window])
		b = t.slide(b, data[i+laneBytes], data[i+laneBytes+window])
		c = t.slide(c, data[i+2*laneBytes], data[i+2*laneBytes+window])
		d = t.slide(d, data[i+3*laneBytes], data[i+3*laneBytes+window])
	}
	return laneBytes
}
