package objects

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"strings"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

// ID returns the object ID of an inode: the one that it was imported with, or else its own.
func (s *Service) ID(ino store.Ino) cdmi.ObjectID {
	if alias, _ := s.Volume.Alias(ino); alias != nil { // what has gone has its own
		return cdmi.ObjectID(strings.ToUpper(hex.EncodeToString(alias)))
	}
	return cdmi.NewObjectID(s.Volume.ID(), uint64(ino))
}

// Ino returns the inode that an ID names, if it is one of this volume's.
func (s *Service) Ino(id string) (store.Ino, bool) {
	raw := cdmi.IDBytes(id)
	if raw == nil {
		return 0, false
	} else if ino, _ := s.Volume.ByAlias(raw); ino != 0 { // a fault makes it unknown
		return ino, true
	}
	number, ok := cdmi.InodeOf(id, s.Volume.ID())
	ino := store.Ino(number)
	if !ok || ino == 0 || ino >= store.FrontIno {
		return 0, false
	}
	alias, _ := s.Volume.Alias(ino)
	return ino, alias == nil || bytes.Equal(alias, raw)
}

// TakeImportedID makes the ID that an inode was imported with its own, if that is free.
func (s *Service) TakeImportedID(ino store.Ino) error {
	wanted, err := s.Volume.Field(ino, store.AliasField)
	if wanted == nil {
		return err
	}
	id := hex.EncodeToString(wanted)
	// An ID of this volume is free only once its inode has gone, and never before that was made.
	if number, ours := cdmi.InodeOf(id, s.Volume.ID()); ours {
		first := store.Ino(number)
		holder, known := s.Ino(id)
		attr, _ := s.Volume.Attr(holder) // what has gone has no name
		if first < store.FirstIno || first >= s.Volume.NextIno() || (known && attr.Links > 0) {
			return nil
		}
	}
	return s.Volume.TakeAlias(ino)
}

// ETag changes with every change to a file's content or attributes.
func ETag(attr *store.Attr) string {
	return fmt.Sprintf(`"%x-%x.%x"`, uint64(attr.Ino), attr.Ctime.Sec, attr.Ctime.Nsec)
}
