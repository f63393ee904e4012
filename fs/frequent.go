package fs

import (
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// as views the start of a buffer as one of the protocol's structures.
func as[T any](buf []byte) *T { return (*T)(unsafe.Pointer(&buf[0])) }

// cleared is as for a reply, with the reply's size.
func cleared[T any](buf []byte) (out *T, size int) {
	size = int(unsafe.Sizeof(*out))
	clear(buf[:size])
	return as[T](buf), size
}

// answerFrequent answers the requests that a backup makes several times for each
// file, and returns the size of what it put in body. go-fuse's ProtocolServer,
// which gets all others, allocates a kilobyte for each.
func (f *front) answerFrequent(request, body []byte) (size int, status fuse.Status, known bool) {
	switch header := as[fuse.InHeader](request); opcode(header.Opcode) {
	case opLookup:
		out, size := cleared[fuse.EntryOut](body)
		return size, f.Lookup(nil, header, string(request[unsafe.Sizeof(*header):len(request)-1]), out), true
	case opGetAttr:
		out, size := cleared[fuse.AttrOut](body)
		return size, f.GetAttr(nil, as[fuse.GetAttrIn](request), out), true
	case opSetAttr:
		out, size := cleared[fuse.AttrOut](body)
		return size, f.SetAttr(nil, as[fuse.SetAttrIn](request), out), true
	case opOpen:
		out, size := cleared[fuse.OpenOut](body)
		return size, f.Open(nil, as[fuse.OpenIn](request), out), true
	case opRelease:
		f.Release(nil, as[fuse.ReleaseIn](request))
		return 0, fuse.OK, true
	case opRead:
		in := as[fuse.ReadIn](request)
		n, err := f.files.get(in.Fh).ReadAt(body[:in.Size], int64(in.Offset))
		return n, f.status(err), true
	case opWrite:
		in := as[fuse.WriteIn](request)
		out, size := cleared[fuse.WriteOut](body)
		out.Size, status = f.Write(nil, in, request[unsafe.Sizeof(*in):])
		return size, status, true
	}
	return 0, fuse.OK, false
}
