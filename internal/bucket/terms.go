package bucket

import (
	"cdmifs/internal/objects"
	"cdmifs/store"
)

// othersMode is the permissions of the group and of others. With an ACL, those of the group are its mask.
const othersMode store.Mode = 0o077

// Terms are what a client asks of a Put beside the content and the metadata.
type Terms struct {
	// Private leaves no permission to anyone but the owner.
	Private bool
	// Condition, if set, can refuse what the key holds. Its attributes have no inode if the key holds nothing.
	// It is for files only.
	Condition func(*store.Attr) error
}

// check says whether the terms can be kept in replacing what was found.
func (t Terms) check(by objects.User, found *store.Attr) error {
	if t.Condition != nil {
		if err := t.Condition(found); err != nil {
			return err
		}
		if found.Links > 1 { // it is replaced by name, which no condition can guard
			return objects.Because(store.ErrUnsupported, "a PUT onto a hard-linked file cannot have a condition")
		}
	}
	if t.Private && found.Mode&othersMode != 0 && !by.IsRoot() && by.UID != found.UID {
		return objects.Because(store.ErrNotPermitted, "only the owner of an object can make it private")
	}
	return nil
}

func (t Terms) umask() store.Mode {
	if t.Private {
		return othersMode
	}
	return 0
}

// restrict takes away the permissions that the write has left: those of a folder, or of a default ACL.
func (t Terms) restrict(by objects.User, attr store.Attr) (store.Attr, error) {
	if !t.Private || attr.Mode&othersMode == 0 {
		return attr, nil
	}
	return by.SetAttr(attr.Ino, store.Change{Fields: store.SetMode, Mode: attr.Mode &^ othersMode})
}
