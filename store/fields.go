package store

import (
	"errors"

	"cdmifs/store/internal/kv"
)

// MaxField bounds the value of a field.
const MaxField = 512 << 10

// FieldName names a value that the system keeps on an inode, apart from the
// extended attributes and never listed with them.
type FieldName string

// CopiedFields starts the names of the fields that a clone takes along.
const CopiedFields FieldName = "m/"

func fieldKey(ino Ino, name FieldName) kv.Key { return makeKey(fieldPrefix, string(name), uint64(ino)) }

// Field returns a value, which must not be changed, or nil if there is none.
func (v *Volume) Field(ino Ino, name FieldName) ([]byte, error) {
	n, err := v.locked(ino)
	if err != nil {
		return nil, err
	}
	defer v.unlock(n)
	if !n.fields {
		return nil, nil
	}
	value, err := v.label(n, fieldKey(ino, name))
	if errors.Is(err, kv.ErrNotFound) {
		return nil, nil
	}
	return value, err
}

// EachField visits in order the fields whose names start with prefix. The values must not be changed.
func (v *Volume) EachField(ino Ino, prefix FieldName, visit func(name FieldName, value []byte) error) error {
	n, err := v.locked(ino)
	if err != nil {
		return err
	}
	defer v.release(n)
	more := n.fields
	n.mu.Unlock()
	const page = 64
	for from := fieldKey(ino, prefix); more && err == nil; {
		var found []kv.Change
		found, err = v.listLabels(n, fieldKey(ino, prefix), from, page)
		for i := 0; i < len(found) && err == nil; i++ {
			_, name := splitKey(found[i].Key)
			from, err = found[i].Key+"\x00", visit(FieldName(name), found[i].Value)
		}
		more = len(found) == page
	}
	return err
}

// DropFields deletes the fields whose names start with prefix, however many.
func (v *Volume) DropFields(ino Ino, prefix FieldName) error {
	from := fieldKey(ino, prefix)
	return v.inSteps(ino, func(n *node) (bool, error) { return v.clearFields(n, fieldKey(ino, prefix), &from) })
}

func (v *Volume) clearFields(n *node, prefix kv.Key, from *kv.Key) (more bool, err error) {
	if !n.fields {
		return false, nil
	}
	return v.clearKeys(prefix, from)
}

// clearKeys deletes one step's worth of keys, and advances from.
func (v *Volume) clearKeys(prefix kv.Key, from *kv.Key) (more bool, err error) {
	found, err := v.tree.List(prefix, *from, clearStep)
	for _, change := range found {
		v.tree.Delete(change.Key)
		*from = change.Key
	}
	return len(found) == clearStep, err
}

// Enlisted lists in order up to limit inodes above after that have IsEnlisted.
func (v *Volume) Enlisted(after Ino, limit int) ([]Ino, error) {
	return v.listNumbers(enlistedPrefix, after, limit)
}

func (v *Volume) setRoles(n *node, roles Roles) {
	if roles&^n.Roles&IsEnlisted != 0 {
		v.tree.Set(enlistedKey(n.ino), present)
	} else if n.Roles&^roles&IsEnlisted != 0 {
		v.tree.Delete(enlistedKey(n.ino))
	}
	n.Roles = roles
	v.markDirty(n)
}
