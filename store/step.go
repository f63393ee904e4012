package store

import (
	"cmp"
	"errors"
	"fmt"
)

// Step is a set of changes to fields and queues that a crash keeps or loses
// together. It checks no permissions. Any part may be left out.
type Step struct {
	// Ino is the inode that the next four parts are about.
	Ino Ino
	// Fields are set, or deleted if their value is nil. The step keeps the bytes.
	Fields map[FieldName][]byte
	// Gain and Lose may hold IsSealed, IsEnlisted and IsActive.
	Gain, Lose Roles
	// IfCtime refuses the step with ErrChanged unless the inode still has this ctime.
	IfCtime Time
	// Labelled makes the step a change to the inode's metadata by this actor.
	Labelled *Actor

	// Take drops one value. If that is not the oldest, the step gives ErrChanged.
	Take Taken
	// Put appends values. Those for a queue that has gone are dropped.
	Put []Put
	// Delivered drops so many of the oldest events.
	Delivered int
}

// Taken names a value of a queue.
type Taken struct {
	Queue Ino
	Seq   Seq
	// More counts the values after it that go too.
	More Seq
}

// Put is a value for a queue.
type Put struct {
	Queue Ino
	Value []byte
	Type  string
}

// growth leaves out the system's own fields, so that a job can free a full disk.
func (s *Step) growth() (bytes int64, err error) {
	for name, value := range s.Fields {
		if len(value) > MaxField {
			return 0, fmt.Errorf("%w: field %s", ErrAttrTooLarge, name)
		}
		if s.Labelled != nil {
			bytes += int64(len(value))
		}
	}
	for _, put := range s.Put {
		if len(put.Value) > MaxQueueValue {
			return 0, ErrFileTooLarge
		}
		bytes += int64(len(put.Value)) + 64
	}
	return bytes, nil
}

// Apply makes a step.
func (v *Volume) Apply(s *Step) error {
	err := v.applyAfter(s, func() error { return v.takeAndRecord(s) })
	if err == nil && s.Labelled != nil {
		s.Labelled.announce(Stale{Ino: s.Ino})
	}
	return err
}

// applyAfter makes a change and, if that succeeds, the step's puts and deliveries, all under the gate.
func (v *Volume) applyAfter(s *Step, change func() error) error {
	growth, err := s.growth()
	if err == nil {
		err = cmp.Or(s.Labelled, &Actor{v: v}).admit(growth)
	}
	if err != nil {
		return err
	}
	v.gate.RLock()
	defer v.gate.RUnlock()
	// All that can fail comes before the first change.
	queues := make([]*node, len(s.Put))
	for i, put := range s.Put {
		n, err := v.node(put.Queue)
		if errors.Is(err, ErrStale) {
			continue
		} else if err != nil {
			return err
		}
		defer v.release(n)
		queues[i] = n
	}
	if err := change(); err != nil {
		return err
	}
	for i, n := range queues {
		if n != nil {
			if n.mu.Lock(); n.Roles&IsQueue != 0 && !n.gone {
				v.push(n, &s.Put[i])
			}
			n.mu.Unlock()
		}
	}
	if s.Delivered > 0 {
		v.dropEvents(s.Delivered)
	}
	return nil
}

func (v *Volume) takeAndRecord(s *Step) error {
	set := lockSet{volume: v}
	defer set.drop()
	var nodes [2]*node
	for i, ino := range [...]Ino{s.Ino, s.Take.Queue} {
		if ino != 0 {
			var err error
			if nodes[i], err = set.add(ino); err != nil {
				return err
			}
		}
	}
	if s.Labelled != nil {
		if err := v.mayAlter(nodes[0]); err != nil {
			return err
		}
	}
	set.lock()
	n, source := nodes[0], nodes[1]
	if n != nil {
		if err := s.check(n); err != nil {
			return err
		}
	}
	if source != nil {
		if q := source.queue; source.gone || q.first != s.Take.Seq || q.first == q.next {
			return ErrChanged
		}
		if err := v.pop(source, s.Take.Seq+1+s.Take.More); err != nil {
			return err
		}
	}
	if n != nil {
		v.record(n, s)
	}
	return nil
}

func (s *Step) check(n *node) error {
	switch {
	case n.gone:
		return ErrStale
	case s.IfCtime != Time{} && (s.IfCtime != n.Ctime || n.unstored != nil):
		return ErrChanged
	case s.Labelled != nil:
		return s.Labelled.mayLabel(&n.inode)
	}
	return nil
}

func (v *Volume) record(n *node, s *Step) {
	for name, value := range s.Fields {
		if value == nil {
			v.tree.Delete(fieldKey(n.ino, name))
			continue
		}
		if v.tree.Set(fieldKey(n.ino, name), value); !n.fields {
			n.fields = true
			v.markDirty(n)
		}
	}
	const settable = IsSealed | IsEnlisted | IsActive
	if roles := (n.Roles | s.Gain&settable) &^ (s.Lose & settable); roles != n.Roles {
		v.setRoles(n, roles)
	}
	if s.Labelled != nil {
		s.Labelled.relabelled(n, now())
	}
	v.changes.signal()
}
