package cdmihttp

import (
	"cmp"

	"cdmifs/internal/objects"
	"cdmifs/store"
)

func (x *exchange) delete(found objects.Found) error {
	_, err := x.checkConditions(&found.Attr)
	switch err = cmp.Or(err, x.Objects.CheckTreeEnabled(x.r.Context(), &found.Attr)); {
	case err != nil:
	case found.Roles&store.IsQueue != 0 && len(x.query) > 0:
		err = x.dequeue(found)
	case len(x.query) > 0: // it may be meant to delete less than everything
		err = objects.Invalid("DELETE takes a query only for the values of a queue; metadata is deleted by PATCH")
	case found.Ino < store.FirstIno || found.Ino.IsSnapshotList():
		err = objects.Invalid("%.300q is the system's, and is never deleted; name what is in it", x.uri)
	case found.Ino.IsSnapshot():
		err = x.by.DeleteSnapshots(found.Ino)[0]
	default:
		if err = x.by.RemoveTree(x.r.Context(), found.Dir, store.Entry{Name: found.Name, Ino: found.Ino, Type: found.Mode.Type()}); err == nil {
			err = x.Uploads.Drop(x.by.Claimant, found.Place)
		}
	}
	if err != nil {
		return err
	}
	return x.done()
}
