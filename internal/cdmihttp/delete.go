package cdmihttp

import (
	"io"
	"slices"
	"strings"

	"cdmifs/internal/objects"
	"cdmifs/store"
)

func (x *exchange) delete(found objects.Found) error {
	dequeues := found.Roles&store.IsQueue != 0 && len(x.query) > 0
	if err := x.checkWhole("DELETE of an object"); err != nil {
		return err
	}
	if err := x.checkDeletion(dequeues); err != nil {
		return err
	}
	if err := x.remove(found, dequeues); err != nil {
		return err
	}
	if !dequeues && found.Ino.IsLive() {
		if err := x.Uploads.Drop(x.by.Claimant, found.Place); err != nil {
			return err
		}
	}
	return x.done()
}

// checkDeletion refuses a query or a body, since either may be meant to delete less than everything.
func (x *exchange) checkDeletion(dequeues bool) error {
	const maxEmptyBody = 64
	if len(x.query) > 0 && !dequeues {
		return objects.Invalid("DELETE takes a query only for the values of a queue; metadata is deleted by PATCH")
	}
	input, err := x.openBody()
	if err != nil {
		return err
	}
	text, err := io.ReadAll(io.LimitReader(input, maxEmptyBody))
	if err != nil {
		return err
	}
	squeezed := strings.Join(strings.Fields(string(text)), "")
	if len(text) == maxEmptyBody || !slices.Contains([]string{"", "{}", "null", `""`}, squeezed) {
		return objects.Invalid("DELETE takes no body; a queue's values are deleted by ?values=N, and metadata by PATCH")
	}
	return nil
}

func (x *exchange) remove(found objects.Found, dequeues bool) error {
	now, release, err := x.guard(found.Ino, x.find)
	if err != nil {
		return err
	}
	defer release()
	if now.Ino != found.Ino {
		return objects.Because(store.ErrNotFound, "%.300q was deleted or replaced meanwhile", x.uri)
	}
	if err := x.Objects.CheckTreeEnabled(x.r.Context(), &found.Attr); err != nil {
		return err
	}
	switch {
	case dequeues:
		return x.dequeue(found)
	case found.Ino < store.FirstIno || found.Ino.IsSnapshotList():
		return objects.Invalid("%.300q is the system's, and is never deleted; name what is in it", x.uri)
	case found.Ino.IsSnapshot():
		return x.by.DeleteSnapshots(found.Ino)[0]
	case x.isConditional() && !found.Mode.IsDir(): // The guard does not hold back the mount, DS3 or a job.
		return x.failedCondition(x.by.RemoveUnchanged(now.Dir, now.Name, now.Attr))
	}
	entry := store.Entry{Name: found.Name, Ino: found.Ino, Type: found.Mode.Type()}
	return x.by.RemoveTree(x.r.Context(), found.Dir, entry)
}

// abandon discards the user's uploads to an object that does not exist yet.
func (x *exchange) abandon(place objects.Found) error {
	if err := x.checkDeletion(false); err != nil {
		return err
	}
	if err := x.checkConditions(&place.Attr); err != nil {
		return err
	}
	if err := x.Uploads.Drop(x.by.Claimant, place.Place); err != nil {
		return err
	}
	return x.done()
}
