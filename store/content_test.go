package store

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"cdmifs/store/internal/cut"
	"cdmifs/store/internal/filemap"
)

// fileModel applies the same random changes to a file and to plain bytes.
type fileModel struct {
	*testVolume
	rng   *rand.Rand
	file  *File
	bytes []byte
	scale int
	next  int // where the latest write ended
}

func (m *fileModel) length() int {
	return 1 + m.rng.IntN([]int{10, cut.HoleSize + 50, 3 * cut.HoleSize, m.scale / 3}[m.rng.IntN(4)])
}

func (m *fileModel) offset() int {
	return max(0, []int{m.rng.IntN(m.scale), m.next, m.next, len(m.bytes), m.next + m.length() - m.length()}[m.rng.IntN(5)]) % m.scale
}

func (m *fileModel) place(data []byte, off int) {
	m.bytes = append(m.bytes, make([]byte, max(0, off+len(data)-len(m.bytes)))...)
	m.next = off + copy(m.bytes[off:], data)
}

func (m *fileModel) step() {
	t, off, length := m.t, m.offset(), m.length()
	switch op := m.rng.IntN(20); op {
	case 0:
		_, err := m.SetAttr(m.file.node.ino, Change{Fields: SetSize, Size: int64(off)})
		must(t, err)
		m.place(nil, off)
		m.bytes = m.bytes[:off]
	case 1:
		must(t, m.file.Allocate(int64(off), int64(length), SpaceZero|SpaceKeepSize, 0))
		clear(m.bytes[min(off, len(m.bytes)):min(off+length, len(m.bytes))])
	case 2:
		must(t, m.file.Allocate(int64(off), int64(length), SpaceZero, 0))
		m.place(make([]byte, length), off)
	case 3:
		from := m.rng.IntN(len(m.bytes) + 1)
		copied, err := m.file.CopyFrom(m.file, int64(from), int64(off), int64(length), 0)
		if must(t, err); int(copied) != min(length, len(m.bytes)-from) {
			t.Fatalf("copied %d of %d bytes", copied, length)
		}
		if copied > 0 {
			m.place(bytes.Clone(m.bytes[from:][:copied]), off)
		}
	case 4, 5, 6, 7:
		must(t, m.storeFile(m.file.node, op > 4))
	default:
		data := noise(m.rng.Uint64(), length)
		switch op {
		case 8, 9, 10:
			clear(data)
		case 11:
			data = bytes.Repeat([]byte{0xff}, length)
		case 12, 13:
			clear(data[max(0, length-m.length()):])
		}
		write(t, m.file, data, int64(off))
		m.place(data, off)
	}
}

func (m *fileModel) checkRead() {
	off, got := m.offset(), bytes.Repeat([]byte{0xaa}, m.length())
	n, err := m.file.ReadAt(got, int64(off))
	if want := m.bytes[min(off, len(m.bytes)):min(off+len(got), len(m.bytes))]; err != nil || !bytes.Equal(got[:n], want) {
		m.t.Fatalf("read at %d gave %d bytes, %v; want %d, or other bytes", off, n, err, len(want))
	}
}

// checkSeeks compares with holes that are worked out block by block.
func (m *fileModel) checkSeeks(extents []filemap.Extent) {
	off := int64(m.rng.IntN(len(m.bytes) + 1))
	first := func(data bool) int64 {
		if off == int64(len(m.bytes)) {
			return -1
		}
		for block := off &^ (blockSize - 1); block < int64(len(m.bytes)); block += blockSize {
			if data == slices.ContainsFunc(extents, func(e filemap.Extent) bool { return e.Off < block+blockSize && e.End() > block }) {
				return max(off, block)
			}
		}
		if data {
			return -1
		}
		return int64(len(m.bytes))
	}
	for data, seek := range map[bool]func(int64) (int64, error){true: m.file.SeekData, false: m.file.SeekHole} {
		got, err := seek(off)
		if errors.Is(err, ErrPastEnd) {
			got, err = -1, nil
		}
		if err != nil || got != first(data) {
			m.t.Fatalf("seek from %d for data=%v gave %d, %v; want %d", off, data, got, err, first(data))
		}
	}
}

// Whatever the history of a file, it has the chunks and the pages of the same bytes written at once.
func TestSameBytesSameChunks(t *testing.T) {
	t.Parallel()
	for _, config := range []struct {
		sizes        chunkSizes
		scale, steps int
	}{{tinyChunks, 20 << 10, 4000}, {tinyChunks, 200 << 10, 1000}, {chunkSizes{}, 2 << 20, 600}} {
		t.Run(fmt.Sprint(config), func(t *testing.T) {
			v := newVolume(t, config.sizes)
			m := fileModel{testVolume: v, rng: rand.New(rand.NewPCG(uint64(config.scale), 9)), file: v.open("edited"), scale: config.scale}
			defer m.file.Close()
			for step := range config.steps {
				m.step()
				m.checkRead()
				if step%12 != 0 {
					continue
				}
				v.put("whole", m.bytes)
				got, gotExtents := v.layout("edited")
				want, wantExtents := v.layout("whole")
				if !slices.Equal(gotExtents, wantExtents) || !slices.Equal(got, want) {
					t.Fatalf("step %d: the file has %d extents, the same bytes written at once %d, or they differ", step, len(gotExtents), len(wantExtents))
				}
				m.checkSeeks(gotExtents)
				v.delete("whole")
			}
			v.gc()
			v.expect("edited", m.bytes)
		})
	}
}

func TestStreamLeavesNoGarbage(t *testing.T) {
	v, data := newVolume(t, chunkSizes{}), noise(1, 24<<20)
	clear(data[9<<20 : 14<<20])
	f := v.open("stream")
	for off := 0; off < len(data); off += 100_000 {
		if write(t, f, data[off:min(len(data), off+100_000)], int64(off)); off%3_000_000 == 0 {
			must(t, v.commit())
		}
	}
	f.Close()
	if status := v.status(); status.UniqueBytes > 19<<20 || status.LogicalBytes != 24<<20 {
		t.Errorf("%d unique bytes of %d", status.UniqueBytes, status.LogicalBytes)
	}
	if dropped := v.gc().DroppedChunks; dropped != 0 {
		t.Errorf("%d chunks were garbage", dropped)
	}
	v.expect("stream", data)
}

func TestAnEditStoresOnlyWhatIsAroundIt(t *testing.T) {
	v := newVolume(t, tinyChunks)
	v.put("deep", noise(2, 4<<20))
	f := v.open("deep")
	defer f.Close()
	for _, off := range []int64{0, 2 << 20, 4<<20 - 1, 1 << 40, MaxFileSize - 1} {
		before := v.chunks.Counts()
		write(t, f, []byte{0x55}, off)
		must(t, f.Flush())
		after, got := v.chunks.Counts(), []byte{0}
		if data, pages := after.DataChunks-before.DataChunks, after.TreeChunks-before.TreeChunks; data > 20 || pages > 20 {
			t.Errorf("one byte at %d stored %d chunks and %d pages", off, data, pages)
		}
		if _, err := f.ReadAt(got, off); err != nil || got[0] != 0x55 {
			t.Errorf("at %d: %v, %v", off, got, err)
		}
	}
	if _, err := f.WriteAt([]byte{1}, MaxFileSize, 0); !errors.Is(err, ErrFileTooLarge) {
		t.Errorf("a write past the limit gave %v", err)
	}
}

func TestClientCutsSurviveEdits(t *testing.T) {
	v, data := newVolume(t, chunkSizes{}), noise(3, 1<<20)
	v.put("f", data)
	_, extents := v.layout("f")
	for i := range extents {
		extents[i].Foreign = true
	}
	f := v.open("f")
	defer f.Close()
	foreign, err := v.pages.Apply(nil, []filemap.Edit{{Hi: 1 << 20, With: extents}})
	must(t, err)
	f.node.mu.Lock()
	f.node.content = foreign
	f.node.mu.Unlock()

	before := v.status().UniqueBytes
	write(t, f, []byte("patch"), 500_000)
	copy(data[500_000:], "patch")
	must(t, f.Flush())
	if added := v.status().UniqueBytes - before; added != 5 {
		t.Errorf("the patch stored %d bytes", added)
	}
	v.expect("f", data)
}
