package objects

import (
	"crypto/sha1"
	"crypto/sha256"
	"encoding/hex"
	"hash"
	"sync"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

const (
	// mostHashed bounds the file whose hash is worked out. A sparse one can be far larger than any disk.
	mostHashed = 4 << 40
	// All notifications wait for the hash in one of them.
	mostHashedForEvent = 16 << 20
)

var algorithms = map[string]func() hash.Hash{"SHA256": sha256.New, "SHA160": sha1.New}

// hashCache spares a second pass: getfattr asks for a value's size, then for the value.
type hashCache struct {
	mu    sync.Mutex
	slots [1024]cachedHash
}

type cachedHash struct {
	key hashKey
	sum cdmi.Value
}

type hashKey struct {
	ino       store.Ino
	changed   store.Time
	algorithm string
}

// swap returns what is known for a key, and remembers sum if it is given.
func (c *hashCache) swap(key hashKey, sum cdmi.Value) cdmi.Value {
	c.mu.Lock()
	defer c.mu.Unlock()
	slot := &c.slots[int(key.ino)%len(c.slots)]
	if sum != nil {
		*slot = cachedHash{key, sum}
	}
	if slot.key != key {
		return nil
	}
	return slot.sum
}

func (o *Object) hash() cdmi.Value {
	now, err := o.service.Volume.Attr(o.Ino)
	if !o.note(err) || now.Mode.Type() != store.TypeRegular || o.kind() != dataKind || (o.ofEvent && now.Size > mostHashedForEvent) {
		return nil
	}
	key := hashKey{ino: o.Ino, changed: now.Ctime}
	if key.algorithm, _ = cdmi.AsString(o.inherited("cdmi_value_hash")); algorithms[key.algorithm] == nil {
		key.algorithm = "SHA256"
	}
	if sum := o.service.hashes.swap(key, nil); sum != nil {
		return sum
	}
	digest := algorithms[key.algorithm]()
	if !o.note(o.readInto(digest, now.Size)) {
		return nil
	}
	return o.service.hashes.swap(key, cdmi.Encode(hex.EncodeToString(digest.Sum(nil))))
}

func (o *Object) readInto(digest hash.Hash, size int64) error {
	if size > mostHashed {
		return store.ErrFileTooLarge
	}
	file, err := o.service.Volume.As(store.Owner{}).OpenFile(o.Ino, false) // whoever sees an object may read it
	if err != nil {
		return err
	}
	defer file.Close()
	buf := make([]byte, min(size, 256<<10))
	for off := int64(0); off < size; {
		n, err := file.ReadAt(buf, off)
		if err != nil || n == 0 {
			return err
		}
		digest.Write(buf[:n])
		if off += int64(n); o.ctx.Err() != nil {
			return o.ctx.Err()
		}
	}
	return nil
}
