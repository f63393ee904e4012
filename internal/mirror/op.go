package mirror

import "cdmifs/store"

// mostPiece bounds the data of one operation, but for its last chunk.
const mostPiece = 1 << 20

type opKind uint8

const (
	opEnd opKind = iota
	// opRemove removes a file or an empty directory, if that still has the entry's type.
	opRemove
	// opMake makes a directory if there is none, or puts a symlink, a device or the like in the place of any file.
	opMake
	// opFile does the same with a regular file.
	opFile
	// opLink does the same with another name of the file at to.
	opLink
	// opFacts sets the owner, the mode, the times and the attributes.
	opFacts
)

// op is one change to the destination.
type op struct {
	kind opKind
	*entry
	// old is what the destination has there, if anything.
	old *entry
	to  string
	// A file is pushed in pieces: its chunks from lo to hi. All of one file have the same to.
	lo, hi int64
	chunks []store.Chunk
}

func (o *op) isLast() bool { return o.hi == o.size }

// op writes an operation with the data of the chunks that sends picks.
func (e *encoder) op(o *op, sends func(*store.Chunk) bool) {
	e.number(int64(o.kind))
	described := *o.entry
	if o.kind == opFile && !o.isLast() {
		described.Xattrs = nil
	}
	e.entry(&described)
	e.text(o.to)
	e.numbers(o.lo, o.hi-o.lo, int64(len(o.chunks)))
	for i, after := 0, o.lo; i < len(o.chunks); i, after = i+1, o.chunks[i].End() {
		e.chunk(&o.chunks[i], after, sends(&o.chunks[i]))
	}
}

// op returns nil at the end. The data lies in room, and lasts until that is used again.
func (d *decoder) op(room *[]byte) *op {
	o := &op{kind: opKind(d.number(int64(opFacts)))}
	if o.kind == opEnd {
		return nil
	}
	o.entry, o.to, *room = d.entry(), d.path(), (*room)[:0]
	o.lo = d.number(o.size)
	o.hi = o.lo + d.number(o.size-o.lo)
	for count, after := d.number(mostChunks), o.lo; count > 0 && d.err == nil; count-- {
		o.chunks = append(o.chunks, d.chunk(after, room))
		after = o.chunks[len(o.chunks)-1].End()
	}
	if d.err != nil {
		return nil
	}
	return o
}
