// Package kv is the seam between a volume and the ordered key-value store that
// holds its metadata. A commit of any size is atomic and durable.
package kv

import "errors"

// ErrNotFound means that a key has no value.
var ErrNotFound = errors.New("key not found")

// Key is a non-empty byte string. Keys that start with a byte up to "!"
// belong to the back end.
type Key string

// Change sets Key to Value, or deletes it if Value is nil.
type Change struct {
	Key   Key
	Value []byte
}

// Reader reads keys.
type Reader interface {
	// Get returns the value of key, which the caller may keep, or ErrNotFound.
	Get(key Key) ([]byte, error)
	// Scan visits in order the keys that start with prefix and are not below
	// from, until visit returns false. The slices last only for that call.
	Scan(prefix, from Key, visit func(key, value []byte) bool) error
}

// View is the store as one commit left it.
type View interface {
	Reader
	Close()
}

// Store is a back end. Its own reads see every finished commit, and may see
// part of the one under way.
type Store interface {
	Reader
	// Commit applies all changes or none, and returns once they are durable.
	// Calls do not overlap and name no key twice. After an error the outcome is
	// unknown until the store is opened again, unless the back end says otherwise.
	Commit(changes []Change) error
	// View holds the latest finished commit until the view is closed.
	View() (View, error)
	// Verify fails if stored keys are damaged, which reads alone may not notice.
	Verify() error
	// Compact frees the local disk that old values and deleted keys take, if that is quick and safe. It may overlap
	// Commit. After an error the store takes no more commits.
	Compact() (done bool, err error)
	// Size returns the bytes of local disk in use.
	Size() int64
	Close() error
}

// Each visits every key that starts with prefix, until visit fails.
func Each(r Reader, prefix Key, visit func(key, value []byte) error) error {
	var failed error
	err := r.Scan(prefix, prefix, func(key, value []byte) bool {
		failed = visit(key, value)
		return failed == nil
	})
	return errors.Join(failed, err)
}

// EachOwn is Each for all keys but the back end's.
func EachOwn(r Reader, visit func(key, value []byte) error) (err error) {
	for first := byte('!' + 1); first != 0 && err == nil; first++ {
		err = Each(r, Key([]byte{first}), visit)
	}
	return err
}
