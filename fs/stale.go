package fs

import (
	"errors"

	"cdmifs/store"
)

// forgetStale makes the kernel drop what it has cached of a change that it did not see.
func (f *front) forgetStale(change store.Stale) {
	err := f.device.invalidateInode(change.Ino, attributesOnly)
	switch {
	case change.Dir == 0:
	case change.Gone && change.Mode.Type() == store.TypeRegular:
		// The kernel asks for the attributes before it uses the name, hears ESTALE, and
		// looks the name up again. That spares waiting for the directory's lock.
		err = errors.Join(err, f.device.invalidateInode(change.Dir, attributesOnly))
	default:
		err = errors.Join(err, f.device.invalidateEntry(change.Dir, change.Name))
	}
	if err != nil {
		f.log.Warn("the kernel may show a file as it was", "inode", change.Ino, "cause", err)
	}
}
