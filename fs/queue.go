package fs

import (
	"bytes"
	"errors"
	"io"
	"sync"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"cdmifs/store"
)

const (
	linesPerStep = 1024
	// A buffered writer hands its output over in multiples of this.
	bufferUnit = 1024
)

// queueFile is one handle of a queue: lines in, values out.
type queueFile struct {
	volume *store.Volume
	ino    store.Ino

	mu sync.Mutex
	// A reader is at offset off, with unread left of the value before next.
	off    int64
	next   store.Seq
	unread []byte

	decoder   io.Writer
	line      []byte
	skipping  bool // the rest of a line that was not stored whole
	lastWrite int
	killed    bool // a writer died in mid-line
}

// ReadAt shows the values, a line each, and leaves them in the queue.
func (q *queueFile) ReadAt(p []byte, off int64) (n int, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if off < q.off {
		q.off, q.next, q.unread = 0, 0, nil
	}
	for n < len(p) {
		if len(q.unread) == 0 {
			value, err := q.volume.Peek(q.ino, q.next)
			if errors.Is(err, store.ErrPastEnd) {
				break
			} else if err != nil {
				return 0, err
			}
			q.next, q.unread = value.Seq+1, append(bytes.Clone(value.Value), '\n')
		}
		used := int(min(off-q.off, int64(len(q.unread))))
		if used <= 0 {
			used = copy(p[n:], q.unread)
			n += used
		}
		q.off, q.unread = q.off+int64(used), q.unread[used:]
	}
	return n, nil
}

func (q *queueFile) write(data []byte) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.decoder == nil {
		q.decoder = lineWriter{q}
		if len(data) > 2 && (bytes.HasPrefix(data, []byte("\ufeff")) || data[0] >= 0xfe && data[0]^data[1] == 1) {
			q.decoder = transform.NewWriter(q.decoder, unicode.BOMOverride(encoding.Nop.NewDecoder()))
		}
	}
	q.lastWrite = len(data)
	_, err := q.decoder.Write(data)
	return err
}

type lineWriter struct{ *queueFile }

// Write enqueues the lines that data ends. Half a path is another path, so no part of a line is ever enqueued.
func (q lineWriter) Write(data []byte) (int, error) {
	var step store.Step
	var err error
	for part := range bytes.Lines(data) {
		text, whole := bytes.CutSuffix(part, []byte("\n"))
		if q.line = append(q.line, text...); len(q.line) > store.MaxQueueValue+len("\r") {
			err = store.ErrFileTooLarge
		}
		if whole && !q.skipping && err == nil {
			step.Put = q.appendLine(step.Put)
		}
		if q.skipping = !whole && (q.skipping || err != nil); whole || q.skipping {
			q.line = nil
		}
		if len(step.Put) == linesPerStep {
			err, step.Put = q.volume.Apply(&step), nil
		}
	}
	if len(step.Put) > 0 {
		err = errors.Join(err, q.volume.Apply(&step))
	}
	if err != nil {
		q.line, q.skipping = nil, q.skipping || len(q.line) > 0
	}
	return len(data), err
}

func (q *queueFile) appendLine(puts []store.Put) []store.Put {
	if line := bytes.TrimSuffix(q.line, []byte("\r")); len(line) > 0 {
		return append(puts, store.Put{Queue: q.ino, Value: line})
	}
	return puts
}

// flush makes what the handle has enqueued durable.
func (q *queueFile) flush(by caller) error {
	q.mu.Lock()
	q.killed = q.killed || (len(q.line) > 0 && wasKilled(by))
	written := q.decoder != nil
	q.mu.Unlock()
	if !written {
		return nil
	}
	return q.volume.Commit()
}

// close enqueues a last line that has no newline, unless its writer seems to have died in the middle of it.
func (q *queueFile) close() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	puts := q.appendLine(nil)
	if len(puts) == 0 {
		return nil
	} else if q.killed || q.lastWrite%bufferUnit == 0 {
		return errors.New("its writer was killed, or it ends where a buffer does, so it may be cut short")
	}
	return errors.Join(q.volume.Apply(&store.Step{Put: puts}), q.volume.Commit())
}
