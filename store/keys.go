package store

import (
	"encoding/binary"

	"cdmifs/store/internal/kv"
)

// The tree's keys. The chunk index owns "c", "t", "p", "b" and "n".
const (
	totalsKey      kv.Key = "s"
	ownerKey       kv.Key = "h" // the tokens that may lie beside the packs
	inodePrefix    kv.Key = "i" // inode -> record
	namePrefix     kv.Key = "d" // directory, name -> entry
	positionPrefix kv.Key = "e" // directory, position -> entry
	linkPrefix     kv.Key = "l" // inode, directory, name: a name that the inode's record lacks
	xattrPrefix    kv.Key = "x" // inode, name -> value
	fieldPrefix    kv.Key = "y" // inode, name -> value
	valuePrefix    kv.Key = "q" // queue, number -> value
	enlistedPrefix kv.Key = "j" // inode
	eventPrefix    kv.Key = "v" // number -> event
	snapshotPrefix kv.Key = "r" // snapshot -> record
	basisPrefix    kv.Key = "m" // directory -> basis; directory, name: that entry has changed since
	lockPrefix     kv.Key = "k" // inode -> lock
	duePrefix      kv.Key = "a" // time, inode: its lock may ask for it to be deleted then
	aliasPrefix    kv.Key = "w" // imported ID -> inode
	claimPrefix    kv.Key = "u" // user, kind, hash -> chunk: the user has shown that data
	orphanPrefix   kv.Key = "o" // inode: has no name, and goes at the next opening
)

// present is the value of a key that says all by existing.
var present = []byte{}

func makeKey(prefix kv.Key, name string, numbers ...uint64) kv.Key {
	var buf [96]byte
	key := append(buf[:0], prefix...)
	for _, number := range numbers {
		key = binary.BigEndian.AppendUint64(key, number)
	}
	return kv.Key(append(key, name...))
}

func inodeKey(ino Ino) kv.Key              { return makeKey(inodePrefix, "", uint64(ino)) }
func orphanKey(ino Ino) kv.Key             { return makeKey(orphanPrefix, "", uint64(ino)) }
func lockKey(ino Ino) kv.Key               { return makeKey(lockPrefix, "", uint64(ino)) }
func basisKey(dir Ino, name string) kv.Key { return makeKey(basisPrefix, name, uint64(dir)) }
func enlistedKey(ino Ino) kv.Key           { return makeKey(enlistedPrefix, "", uint64(ino)) }
func nameKey(dir Ino, name string) kv.Key  { return makeKey(namePrefix, name, uint64(dir)) }
func xattrKey(ino Ino, name string) kv.Key { return makeKey(xattrPrefix, name, uint64(ino)) }
func linkKey(ino Ino, at link) kv.Key {
	return makeKey(linkPrefix, at.name, uint64(ino), uint64(at.dir))
}

func positionKey(dir Ino, position Position) kv.Key {
	return makeKey(positionPrefix, "", uint64(dir), uint64(position))
}

// splitKey returns the number that follows a key's first byte, and the rest.
func splitKey[K ~string | ~[]byte](key K) (number uint64, rest K) {
	const end = 1 + 8
	if len(key) < end {
		return 0, rest // no inode has this number
	}
	return binary.BigEndian.Uint64([]byte(key[1:end])), key[end:]
}
