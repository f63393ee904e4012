// Package objects shows a volume's files as CDMI objects: with IDs, URIs, fields
// and metadata. Every front reads and sets metadata through it, and it shows a
// user no path that they could not walk themselves.
package objects

import (
	"os/user"
	"strconv"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

// Keeper keeps the items of one class, which make a file a job or a queue.
type Keeper interface {
	// Items returns those that an object in the job containers has.
	Items(object store.Attr) (cdmi.Metadata, error)
	// Set acts on an item, or on its removal if the value is nil. The caller has
	// checked that who may label the object.
	Set(who store.Owner, object store.Attr, item string, value []byte) error
}

// Service is the CDMI view of one volume. Its fields are set before it is used.
type Service struct {
	Volume       *store.Volume
	Jobs, Queues Keeper
	// Actions are the job actions that work.
	Actions []string

	hashes hashCache
}

// ID returns the object ID of an inode.
func (s *Service) ID(ino store.Ino) cdmi.ObjectID {
	return cdmi.NewObjectID(s.Volume.ID(), uint64(ino))
}

// Ino returns the inode that an ID names, if it is one of this volume's.
func (s *Service) Ino(id string) (store.Ino, bool) {
	ino, ok := cdmi.InodeOf(id, s.Volume.ID())
	return store.Ino(ino), ok && ino > 0 && store.Ino(ino) < store.FrontIno
}

// NoGroup is the group of a user of whom nothing is known.
const NoGroup = 1<<32 - 2

// Account returns the actor for work that a user left to the daemon. Its groups are
// those that the host gives the user now. A user whom the host does not know has only who.GID.
func (s *Service) Account(who store.Owner) store.Actor {
	account, err := user.LookupId(strconv.FormatUint(uint64(who.UID), 10))
	if err != nil {
		return s.Volume.As(who)
	}
	names, _ := account.GroupIds() // without them, the user only has fewer rights
	var groups []uint32
	for _, name := range append([]string{account.Gid}, names...) {
		if gid, err := strconv.ParseUint(name, 10, 32); err == nil {
			groups = append(groups, uint32(gid))
		}
	}
	if len(groups) > 0 {
		who.GID = groups[0]
	}
	return s.Volume.As(who, groups...)
}

// OwnerFor returns whose rights a job or a queue gets when who sets it going:
// those of its file's owner. The file's group proves nothing, since a directory can bestow it.
func OwnerFor(who store.Owner, object store.Attr) (store.Owner, error) {
	switch who.UID {
	case object.UID:
		return who, nil
	case 0:
		return store.Owner{UID: object.UID, GID: NoGroup}, nil
	}
	return store.Owner{}, store.ErrNotPermitted
}
