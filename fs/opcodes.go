package fs

import "slices"

type opcode uint32

// The requests that are told apart outside go-fuse.
const (
	opLookup        opcode = 1
	opGetAttr       opcode = 3
	opSetAttr       opcode = 4
	opReadlink      opcode = 5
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
	opStatfs        opcode = 17
	opRelease       opcode = 18
	opFsync         opcode = 20
	opSetXattr      opcode = 21
	opGetXattr      opcode = 22
	opListXattr     opcode = 23
	opRemoveXattr   opcode = 24
	opFlush         opcode = 25
	opInit          opcode = 26
	opOpenDir       opcode = 27
	opReadDir       opcode = 28
	opReleaseDir    opcode = 29
	opFsyncDir      opcode = 30
	opCreate        opcode = 35
	opInterrupt     opcode = 36
	opFallocate     opcode = 43
	opReadDirPlus   opcode = 44
	opRename2       opcode = 45
	opLseek         opcode = 46
	opCopyFileRange opcode = 47
	opTmpfile       opcode = 51
)

// changes reports whether a request changes its node, which is not an open file.
func (op opcode) changes() bool {
	return slices.Contains([]opcode{
		opSetAttr, opSymlink, opMknod, opMkdir, opUnlink, opRmdir, opRename, opLink, opSetXattr, opRemoveXattr, opCreate, opRename2, opTmpfile,
	}, op)
}

// operations names the requests, and gives one name to those that do the same.
var operations = [...]string{
	opLookup: "lookup", opGetAttr: "getattr", opSetAttr: "setattr", opReadlink: "readlink", opSymlink: "symlink", opMknod: "mknod", opMkdir: "mkdir",
	opUnlink: "unlink", opRmdir: "rmdir", opRename: "rename", opRename2: "rename", opLink: "link", opOpen: "open", opRead: "read", opWrite: "write",
	opStatfs: "statfs", opRelease: "release", opFsync: "fsync", opFsyncDir: "fsync", opSetXattr: "setxattr", opGetXattr: "getxattr", opListXattr: "listxattr",
	opRemoveXattr: "removexattr", opFlush: "flush", opOpenDir: "opendir", opReadDir: "readdir", opReadDirPlus: "readdir", opReleaseDir: "release", opCreate: "create", opTmpfile: "create",
	opFallocate: "fallocate", opLseek: "lseek", opCopyFileRange: "copy_file_range",
}

func (op opcode) String() string {
	if int(op) < len(operations) && operations[op] != "" {
		return operations[op]
	}
	return "other"
}
