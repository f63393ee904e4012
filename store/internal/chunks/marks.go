package chunks

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"slices"

	"cdmifs/store/internal/pack"
)

// mark stands for a chunk, and sorts as the index does. Two chunks that share a
// mark only keep each other alive.
type mark uint64

func markOf(key Key) mark {
	m := mark(binary.BigEndian.Uint64(key.ID[:]) >> 1)
	if key.Kind == pack.Tree {
		m |= 1 << 63
	}
	return m
}

// markSet takes marks in any order, then answers for them in rising order. What
// exceeds its memory goes to a nameless file, in sorted runs.
type markSet struct {
	memory []mark
	most   int
	dir    string
	room   func(bytes int64) bool
	file   *os.File
	ends   []int64 // of the runs in file

	runs []*markRun // a heap, by head
}

type markRun struct {
	head mark
	rest *bufio.Reader
}

func (m *markSet) add(next mark) error {
	if len(m.memory) == cap(m.memory) {
		m.sort()
		if len(m.memory) >= cap(m.memory)/2 {
			if err := m.makeRoom(); err != nil {
				return err
			}
		}
	}
	m.memory = append(m.memory, next)
	return nil
}

func (m *markSet) sort() {
	slices.Sort(m.memory)
	m.memory = slices.Compact(m.memory)
}

func (m *markSet) makeRoom() (err error) {
	if cap(m.memory) < m.most {
		m.memory = append(make([]mark, 0, min(m.most, max(1<<16, 8*cap(m.memory)))), m.memory...)
		return nil
	}
	if m.file == nil {
		if m.file, err = os.CreateTemp(m.dir, "marks-"); err != nil {
			return err
		}
		if err := os.Remove(m.file.Name()); err != nil {
			return err
		}
	}
	m.room(8 * int64(len(m.memory)))
	out := bufio.NewWriterSize(m.file, 1<<16)
	for _, value := range m.memory {
		_, _ = out.Write(binary.BigEndian.AppendUint64(out.AvailableBuffer(), uint64(value))) // Flush reports it
	}
	if err := out.Flush(); err != nil {
		return err
	}
	end, err := m.file.Seek(0, io.SeekCurrent)
	m.ends, m.memory = append(m.ends, end), m.memory[:0]
	return err
}

// rewind ends the adding and starts the asking.
func (m *markSet) rewind() {
	m.sort()
	start := int64(0)
	for _, end := range m.ends {
		// A head of zero makes has read on; at worst it keeps one chunk more.
		m.runs = append(m.runs, &markRun{rest: bufio.NewReaderSize(io.NewSectionReader(m.file, start, end-start), 8<<10)})
		start = end
	}
}

// has must be asked in rising order.
func (m *markSet) has(wanted mark) (bool, error) {
	for len(m.memory) > 0 && m.memory[0] < wanted {
		m.memory = m.memory[1:]
	}
	for len(m.runs) > 0 && m.runs[0].head < wanted {
		least := m.runs[0]
		switch next, err := least.rest.Peek(8); {
		case err == nil:
			least.head = mark(binary.BigEndian.Uint64(next))
			_, _ = least.rest.Discard(8) // they are buffered
		case errors.Is(err, io.EOF) && len(next) == 0:
			last := len(m.runs) - 1
			m.runs[0], m.runs = m.runs[last], m.runs[:last]
		default:
			return false, err
		}
		m.siftDown()
	}
	return (len(m.memory) > 0 && m.memory[0] == wanted) || (len(m.runs) > 0 && m.runs[0].head == wanted), nil
}

func (m *markSet) siftDown() {
	for at := 0; ; {
		least := at
		for child := 2*at + 1; child <= 2*at+2 && child < len(m.runs); child++ {
			if m.runs[child].head < m.runs[least].head {
				least = child
			}
		}
		if least == at {
			return
		}
		m.runs[at], m.runs[least], at = m.runs[least], m.runs[at], least
	}
}

func (m *markSet) close() {
	if m.file != nil {
		_ = m.file.Close() // scratch
	}
	*m = markSet{}
}

// keptSet is a Bloom filter of the chunks that writers used during a
// collection. When it is overfull, the collection only frees less.
type keptSet [1 << 18]uint64

func (k *keptSet) bit(key Key, i int) (word *uint64, mask uint64) {
	hash := binary.BigEndian.Uint32(key.ID[8+4*i:])
	return &k[hash>>6%uint32(len(k))], 1 << (hash & 63)
}

func (k *keptSet) add(key Key) {
	for i := range 3 {
		word, mask := k.bit(key, i)
		*word |= mask
	}
}

func (k *keptSet) has(key Key) bool {
	for i := range 3 {
		if word, mask := k.bit(key, i); *word&mask == 0 {
			return false
		}
	}
	return true
}
