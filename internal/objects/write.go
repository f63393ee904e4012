package objects

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"cdmifs/internal/posix"
	"cdmifs/store"
)

// Content is new bytes for a data object.
type Content struct {
	// File holds them, each at its offset. It gives them up.
	File *store.File
	// Patches, if not nil, are the only ranges that change. Otherwise File is the whole value.
	Patches []Range
}

// Write creates or updates a data object or a queue.
type Write struct {
	By User
	// Dest has no inode if it is to be created, and no name if it is to be named by its ID.
	Dest    Found
	Content *Content
	Edit
	// Queue makes what is created one.
	Queue bool
	// Over lets what is created take the name from another file.
	Over bool
	// IfUnchanged refuses the write with store.ErrChanged unless Dest is still as it was found.
	IfUnchanged bool
	// Defaults are the labels of what is created, where the edit has none.
	Defaults Labels
	// Umask takes more permissions from it.
	Umask store.Mode
	// Private takes the permissions of all but the owner from an existing object, in one step with its new value.
	Private bool
	// Before, if set, runs between the checks of an update and its changes.
	Before func() error
}

// patching keeps apart the writes that start from an object's present bytes.
var patching [64]sync.Mutex

// MayWrite says early whether the write will be allowed, before its bytes are read.
func (s *Service) MayWrite(by User, dest Found) error {
	switch {
	case dest.Ino == 0:
		if err := s.CheckNewName(dest.Dir, dest.Name); err != nil {
			return err
		}
		return by.MayAlter(dest.Dir, store.MayWrite|store.MayExecute)
	case dest.Mode.IsDir():
		return store.ErrIsDir
	case dest.Mode.Type() != store.TypeRegular || dest.Roles&store.IsQueue != 0:
		return Invalid("this is no data object that has a value")
	}
	return by.MayAlter(dest.Ino, store.MayWrite)
}

// Write makes a write, whole or not at all. It is not durable yet.
func (s *Service) Write(ctx context.Context, w *Write) (written Found, created bool, err error) {
	if w.Dest.Ino == 0 {
		written, err = s.create(ctx, w)
		if !errors.Is(err, errTaken) {
			return written, true, err
		} else if w.IfUnchanged || w.Queue {
			return written, false, store.ErrChanged
		}
		// Another has made it meanwhile.
		w.Dest.Attr, err = w.By.Find(w.Dest.Dir, w.Dest.Name)
		if err != nil {
			return written, false, err
		}
		if err := s.MayWrite(w.By, w.Dest); err != nil {
			return written, false, err
		}
	}
	if w.Content != nil && w.Content.Patches != nil {
		err = s.patch(ctx, w)
	} else {
		err = s.update(ctx, w, func(r *store.Revision) {
			if w.Content != nil {
				r.Content = w.Content.File
			}
		})
	}
	written = w.Dest
	if err == nil {
		written.Attr = s.latest(written.Attr)
	}
	return written, false, err
}

func (s *Service) update(ctx context.Context, w *Write, complete func(*store.Revision)) error {
	u, err := s.Plan(ctx, w.By, w.Dest.Attr, &w.Edit)
	if err != nil {
		return err
	}
	complete(&u.Revision)
	if w.Private && w.Dest.Mode&othersPerms != 0 {
		u.Change.Fields |= store.SetMode
		u.Change.Mode = w.Dest.Mode &^ (othersPerms | posix.Setuid | posix.Setgid)
	}
	if w.IfUnchanged {
		now, err := s.Volume.Attr(w.Dest.Ino)
		if err != nil {
			return err
		}
		if now.Ctime != w.Dest.Ctime {
			return store.ErrChanged
		}
		u.IfCtime = w.Dest.Ctime
	}
	if err = u.Check(w.Dest); err == nil && w.Before != nil {
		err = w.Before()
	}
	if err != nil {
		return err
	}
	return u.Apply()
}

// patch builds the new value beside the old, and tries again if the mount has changed that meanwhile.
func (s *Service) patch(ctx context.Context, w *Write) error {
	const tries = 8
	patches, err := w.Content.File.Pin()
	if err != nil {
		return err
	}
	defer patches.Close()
	turn := &patching[w.Dest.Ino%store.Ino(len(patching))]
	turn.Lock()
	defer turn.Unlock()
	for try := 1; ; try++ {
		if err = s.tryPatch(ctx, w, patches); !errors.Is(err, store.ErrChanged) || w.IfUnchanged || try == tries {
			return err
		}
	}
}

func (s *Service) tryPatch(ctx context.Context, w *Write, patches *store.Pinned) error {
	old, err := w.By.Admin().Quiet().Pin(w.Dest.Ino) // it takes only the right to write
	if err != nil {
		return err
	}
	defer old.Close()
	next, err := s.Volume.Scratch()
	if err != nil {
		return err
	}
	defer next.Close()
	err = next.Share(old, 0, 0, old.Size)
	for _, r := range w.Content.Patches {
		if err == nil {
			err = next.Share(patches, r.Off, r.Off, r.End-r.Off)
		}
	}
	if err != nil {
		return err
	}
	return s.update(ctx, w, func(r *store.Revision) { r.Content, r.Patched, r.IfCtime = next, true, old.Ctime })
}

var errTaken = errors.New("the name was taken meanwhile")

func (s *Service) create(ctx context.Context, w *Write) (made Found, err error) {
	mode := FileMode
	if w.Umask&othersPerms == othersPerms {
		// A default ACL takes the place of the umask, and must not open what has to be private.
		mode &^= othersPerms
	}
	file, err := w.By.NewFile(w.Dest.Dir, mode, w.Umask|UmaskIn(w.Dest.Dir))
	if err != nil {
		return made, err
	}
	defer file.Close()
	if w.Queue {
		if err := s.MakeQueue(file.Ino()); err != nil {
			return made, err
		}
	}
	attr, err := s.Volume.Attr(file.Ino())
	if err != nil {
		return made, err
	}
	edit := w.Edit
	edit.Mimetype, edit.Encoding = cmp.Or(edit.Mimetype, w.Defaults.Mimetype), cmp.Or(edit.Encoding, w.Defaults.Encoding)
	u, err := s.Plan(ctx, w.By, attr, &edit)
	if err != nil {
		return made, err
	}
	made.Dir = w.Dest.Dir
	made.Name, err = s.NameOrID(w.Dest.Name, file.Ino())
	if err != nil {
		return made, err
	}
	if w.Content != nil {
		u.Content = w.Content.File
	}
	if _, err := w.By.Admin().Quiet().Revise(file.Ino(), &u.Revision); err != nil {
		return made, err
	}
	link := w.By.Link
	if w.Over {
		link = w.By.LinkOver
	}
	if made.Attr, err = link(file.Ino(), made.Dir, made.Name); err == nil {
		return s.Complete(u, made)
	} else if errors.Is(err, store.ErrExists) {
		err = errTaken
	}
	if w.Content != nil { // the bytes go back, for another try
		if _, backErr := w.By.Admin().Quiet().Revise(w.Content.File.Ino(), &store.Revision{Content: file}); backErr != nil {
			return made, fmt.Errorf("%s, and then: %w", err.Error(), backErr)
		}
	}
	return made, err
}

// Complete finishes the update of what has just been created, and removes that if it is refused.
func (s *Service) Complete(u *Update, made Found) (_ Found, err error) {
	if err := u.On(made.Attr).Finish(); err != nil {
		_ = u.by.RemoveTree(context.Background(), made.Dir, store.Entry{Name: made.Name, Ino: made.Ino, Type: made.Mode.Type()}) // the refusal says more
		return made, err
	}
	made.Attr = s.latest(made.Attr)
	return made, nil
}

// latest returns the attributes after a write. That has succeeded even if its object has been deleted since.
func (s *Service) latest(known store.Attr) store.Attr {
	if attr, err := s.Volume.Attr(known.Ino); err == nil {
		return attr
	}
	return known
}

// Claim records that a user has shown all the bytes of a file.
func (s *Service) Claim(by User, file *store.File) error {
	if by.IsAdmin {
		return nil
	}
	shown, err := file.Pin()
	if err != nil {
		return err
	}
	defer shown.Close()
	walkErr := shown.EachChunk(0, func(c store.Chunk) bool {
		err = s.Volume.Claim(by.Claimant, c.ID)
		return err == nil
	})
	if err != nil {
		return err
	}
	return walkErr
}
