package fs

import "slices"

type opcode uint32

// The requests that are told apart before go-fuse sees them.
const (
	opLookup        opcode = 1
	opGetAttr       opcode = 3
	opSetAttr       opcode = 4
	opSymlink       opcode = 6
	opMknod         opcode = 8
	opMkdir         opcode = 9
	opUnlink        opcode = 10
	opRmdir         opcode = 11
	opRename        opcode = 12
	opLink          opcode = 13
	opOpen          opcode = 14
	opRead          opcode = 15
	opWrite         opcode = 16
	opRelease       opcode = 18
	opFsync         opcode = 20
	opSetXattr      opcode = 21
	opRemoveXattr   opcode = 24
	opInit          opcode = 26
	opFsyncDir      opcode = 30
	opCreate        opcode = 35
	opInterrupt     opcode = 36
	opRename2       opcode = 45
	opCopyFileRange opcode = 47
	opTmpfile       opcode = 51
)

// changes reports whether a request changes its node, which is not an open file.
func (op opcode) changes() bool {
	return slices.Contains([]opcode{
		opSetAttr, opSymlink, opMknod, opMkdir, opUnlink, opRmdir, opRename, opLink, opSetXattr, opRemoveXattr, opCreate, opRename2, opTmpfile,
	}, op)
}
