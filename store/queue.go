package store

import (
	"errors"
	"fmt"

	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/wire"
)

// MaxQueueValue bounds one value of a queue.
const MaxQueueValue = 256 << 10

// clearStep is how many keys are deleted between two chances for a commit.
const clearStep = 1024

// Seq numbers the values of a queue, and the events of a volume, from 0 upward.
type Seq int64

// queue is the part of an inode that makes it one.
type queue struct {
	// Values from first to before next are in it. Those from cleared to before
	// first are not, but still have keys, so that dropping any number is one step.
	cleared, first, next Seq
	// start and end count the bytes, a newline after each value, before first and next.
	start, end int64
}

// QueueValue is a value and its number.
type QueueValue struct {
	Seq   Seq
	Value []byte
	// Type is what was given with it, if anything.
	Type string
}

func valueKey(ino Ino, seq Seq) kv.Key { return makeKey(valuePrefix, "", uint64(ino), uint64(seq)) }

// MakeQueue turns an empty regular file into a queue, for good.
func (v *Volume) MakeQueue(ino Ino) error {
	if err := v.admit(0); err != nil {
		return err
	}
	n, err := v.node(ino)
	if err != nil {
		return err
	}
	defer v.release(n)
	n.writing.Lock()
	defer n.writing.Unlock()
	n.mu.Lock()
	defer n.mu.Unlock()
	switch err := checkWritable(n); {
	case n.Roles&IsQueue != 0:
		return nil
	case err != nil:
		return err
	case n.Size > 0:
		return ErrNotEmpty
	}
	n.Roles |= IsQueue
	v.touch(n, now())
	return nil
}

func (v *Volume) lockedQueue(ino Ino) (*node, error) {
	n, err := v.locked(ino)
	if err == nil && n.Roles&IsQueue == 0 {
		v.unlock(n)
		return nil, ErrNotQueue
	}
	return n, err
}

// QueueRange returns the number of the oldest value, and that of the next to come.
func (v *Volume) QueueRange(ino Ino) (first, next Seq, err error) {
	n, err := v.lockedQueue(ino)
	if err != nil {
		return 0, 0, err
	}
	defer v.unlock(n)
	return n.queue.first, n.queue.next, nil
}

// Peek returns the oldest value whose number is at least from, or ErrPastEnd.
// The bytes must not be changed.
func (v *Volume) Peek(ino Ino, from Seq) (QueueValue, error) {
	n, err := v.lockedQueue(ino)
	if err != nil {
		return QueueValue{}, err
	}
	defer v.unlock(n)
	if from = max(from, n.queue.first); from >= n.queue.next {
		return QueueValue{}, ErrPastEnd
	}
	value, _, err := v.queueValue(ino, from)
	return value, err
}

func (v *Volume) queueValue(ino Ino, seq Seq) (value QueueValue, end int64, err error) {
	record, err := v.tree.Get(valueKey(ino, seq))
	if err != nil && !errors.Is(err, kv.ErrNotFound) {
		return value, 0, err
	}
	r := wire.NewReader(record)
	if value.Seq, value.Type, end, value.Value = seq, string(r.Bytes()), r.Count(), r.Rest(); r.End() != nil {
		return value, 0, fmt.Errorf("value %d of queue %d: %w", seq, ino, ErrCorrupt)
	}
	return value, end, nil
}

// push and pop are called with the gate shared and n locked.
func (v *Volume) push(n *node, put *Put) {
	q, value := &n.queue, put.Value
	q.end += int64(len(value)) + 1
	record := wire.AppendCounts(wire.AppendBytes(make([]byte, 0, 12+len(put.Type)+len(value)), put.Type), q.end)
	v.tree.Insert(valueKey(n.ino, q.next), append(record, value...))
	q.next++
	n.Size = q.end - q.start
	v.modify(n, now())
	v.watchers.disturb(n)
}

func (v *Volume) pop(n *node, upTo Seq) (err error) {
	q := &n.queue
	if upTo = min(upTo, q.next); upTo <= q.first {
		return nil
	}
	start := q.end
	if upTo < q.next {
		if _, start, err = v.queueValue(n.ino, upTo-1); err != nil {
			return err
		}
	}
	q.first, q.start, n.Size = upTo, start, q.end-start
	v.clearValues(n)
	v.modify(n, now())
	return nil
}

// clearValues deletes some keys of dropped values, and reports whether more are left.
func (v *Volume) clearValues(n *node) (more bool) {
	q := &n.queue
	for end := min(q.first, q.cleared+clearStep); q.cleared < end; q.cleared++ {
		v.tree.Delete(valueKey(n.ino, q.cleared))
		v.markDirty(n)
	}
	return q.cleared < q.first
}

// Dequeue drops the values whose numbers are below upTo.
func (v *Volume) Dequeue(ino Ino, upTo Seq) error {
	if err := v.As(Owner{}).MayAlter(ino, MayWrite); err != nil {
		return err
	}
	return v.inSteps(ino, func(n *node) (more bool, err error) {
		if n.Roles&IsQueue == 0 {
			return false, ErrNotQueue
		}
		err = v.pop(n, upTo)
		return v.clearValues(n), err
	})
}

// inSteps repeats a bounded change to one node, with room for commits between.
func (v *Volume) inSteps(ino Ino, step func(*node) (more bool, err error)) (err error) {
	for more := true; more && err == nil; {
		if err = v.admit(0); err != nil {
			break
		}
		v.gate.RLock()
		var n *node
		if n, err = v.locked(ino); err == nil {
			more, err = step(n)
			v.unlock(n)
		}
		v.gate.RUnlock()
	}
	return err
}
