package store

import (
	"errors"
	"math"
	"math/bits"

	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/wire"
)

// usage is what inodes add to the volume's totals.
type usage struct {
	inodes, files, dirs int64
	// The files' sizes take 128 bits: two sparse files can overflow 64.
	bytesHigh, bytesLow uint64
}

func (i *inode) usage() usage {
	u := usage{inodes: 1}
	switch {
	case i.Links == 0 || i.Roles&InJobs != 0 || i.Ino.isSideTree():
	case i.Mode.IsDir():
		u.dirs = 1
	case i.Mode.Type() == TypeRegular:
		u.files, u.bytesLow = 1, uint64(i.Size)
	}
	return u
}

// replace takes old out of the sum and puts next in.
func (u *usage) replace(old, next usage) {
	u.inodes += next.inodes - old.inodes
	u.files += next.files - old.files
	u.dirs += next.dirs - old.dirs
	var carry, borrow uint64
	u.bytesLow, carry = bits.Add64(u.bytesLow, next.bytesLow, 0)
	u.bytesLow, borrow = bits.Sub64(u.bytesLow, old.bytesLow, 0)
	u.bytesHigh += carry - borrow
}

func (u *usage) logicalBytes() int64 {
	if u.bytesHigh > 0 || u.bytesLow > math.MaxInt64 {
		return math.MaxInt64
	}
	return int64(u.bytesLow)
}

// totals is the volume's one record about itself.
type totals struct {
	usage
	// inoCeiling is above every inode number that may have been shown to anyone.
	inoCeiling Ino
	// released estimates the garbage made since the last collection.
	released int64
	// The events from firstEvent to before nextEvent are not delivered yet.
	firstEvent, nextEvent Seq
	snapshotTotals
	// recovered means that no collection was asked for since the metadata was rebuilt.
	recovered bool
	// closed means that the commit was the last before a proper close.
	closed bool
}

func (t *totals) encode() []byte {
	record := wire.AppendCounts([]byte{0}, t.inodes, t.files, t.dirs, int64(t.inoCeiling), t.released)
	if t.closed {
		record[0] |= 1
	}
	if t.recovered {
		record[0] |= 2
	}
	record = wire.AppendCounts(wire.AppendCounts(record, t.bytesHigh, t.bytesLow), t.firstEvent, t.nextEvent)
	return wire.AppendCounts(record, t.snapshots, int64(t.lastSerial), t.epoch)
}

func loadTotals(meta kv.Reader) (t totals, err error) {
	record, err := meta.Get(totalsKey)
	if errors.Is(err, kv.ErrNotFound) {
		return t, errNoMetadata
	}
	r := wire.NewReader(record)
	flags := r.Uint(3)
	t.closed, t.recovered = flags&1 != 0, flags&2 != 0
	t.inodes, t.files, t.dirs, t.inoCeiling, t.released = r.Count(), r.Count(), r.Count(), Ino(r.Count()), r.Count()
	t.bytesHigh, t.bytesLow = r.Uint(math.MaxUint64), r.Uint(math.MaxUint64)
	t.firstEvent, t.nextEvent = Seq(r.Count()), Seq(r.Count())
	t.snapshotTotals = snapshotTotals{r.Count(), Position(r.Count()), r.Count()}
	return t, errors.Join(err, r.End())
}
