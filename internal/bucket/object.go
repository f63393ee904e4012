package bucket

import (
	"context"
	"errors"
	"fmt"

	"cdmifs/internal/objects"
	"cdmifs/store"
)

// origin says how a directory came to be. One that was made by other means has none.
type origin string

const (
	// explicit directories were put as folders, and are objects.
	explicit origin = "folder"
	// implied ones were made for a key beneath them, and go with the last.
	implied origin = "implied"

	originField = store.CopiedFields + "ds3-origin"
)

func (b *Bucket) originOf(dir store.Ino) (origin, error) {
	stored, err := b.view.Volume.Field(dir, originField)
	return origin(stored), err
}

func (b *Bucket) setOrigin(dir store.Ino, to origin) error {
	return b.view.Volume.Apply(&store.Step{Ino: dir, Fields: map[store.FieldName][]byte{originField: []byte(to)}})
}

func (b *Bucket) isObject(attr *store.Attr) (bool, error) {
	if attr.Mode.IsDir() {
		made, err := b.originOf(attr.Ino)
		return made == explicit, err
	}
	return attr.Mode.Type() == store.TypeRegular && attr.Roles&store.IsQueue == 0, nil
}

// descend follows a key as far as it leads. Where it ends early, found has no inode and missing starts with found's name.
func (b *Bucket) descend(key Key) (found objects.Found, missing []string, err error) {
	found.Attr = b.Attr
	for missing = key.names(); len(missing) > 0 && err == nil; missing = missing[1:] {
		found.Place = store.Place{Dir: found.Ino, Name: missing[0]}
		if found.Attr, err = b.By.Enter(found.Dir, found.Name); errors.Is(err, store.ErrNotFound) {
			return objects.Found{Place: found.Place}, missing, b.checkDomain(0, found.Dir)
		}
	}
	if err != nil {
		return found, nil, fmt.Errorf("%.300q: %w", key, err)
	}
	return found, nil, b.checkDomain(found.Ino, found.Dir)
}

// Find returns the object that has a key.
func (b *Bucket) Find(key Key) (objects.Found, error) {
	found, _, err := b.descend(key)
	exists := false
	if err == nil && found.Mode.IsDir() == key.IsFolder() {
		exists, err = b.isObject(&found.Attr)
	}
	if errors.Is(err, store.ErrNotDir) || (err == nil && !exists) {
		err = fmt.Errorf("%.300q: %w", key, ErrNoObject)
	}
	return found, err
}

// vacancy is descend for a key that the user may put.
func (b *Bucket) vacancy(key Key, terms Terms) (found objects.Found, missing []string, err error) {
	found, missing, err = b.descend(key)
	for i := 1; i < len(missing) && err == nil; i++ {
		err = b.view.CheckNewName(0, missing[i])
	}
	switch {
	case errors.Is(err, store.ErrNotDir) || (err == nil && found.Ino != 0 && found.Mode.IsDir() != key.IsFolder()):
		err = objects.Invalid("no path can hold the key %.300q: a file and a directory would have the same name", key)
	case err != nil:
	case found.Mode.IsDir():
		err = b.By.MayAlter(found.Ino, store.MayWrite)
	default:
		if err = b.view.MayWrite(b.By, found); err != nil {
			err = fmt.Errorf("%.300q: %w", key, err)
		}
	}
	if err != nil {
		return found, missing, err
	}
	return found, missing, terms.check(b.By, &found.Attr)
}

// MayPut says early whether Put will be allowed.
func (b *Bucket) MayPut(key Key, terms Terms) error {
	_, _, err := b.vacancy(key, terms)
	return err
}

// Put creates an object or replaces one, in one step. A folder has no content. Nothing is durable yet.
func (b *Bucket) Put(
	ctx context.Context, key Key, content *store.File, edit *objects.Edit, terms Terms,
) (store.Attr, error) {
	// The directories on the way may go with another key's deletion, until this one lies in them.
	const tries = 8
	for try := 1; ; try++ {
		var written store.Attr
		dest, err := b.makeWay(key, terms)
		if err == nil && key.IsFolder() {
			written, err = b.putFolder(ctx, dest, edit)
		} else if err == nil {
			written, err = b.putFile(ctx, dest, content, edit, terms)
		}
		if err == nil {
			return terms.restrict(b.By, written)
		}
		raced := errors.Is(err, store.ErrStale) || errors.Is(err, store.ErrNotFound) ||
			(terms.Condition != nil && errors.Is(err, store.ErrChanged))
		if !raced || try == tries {
			return store.Attr{}, err
		}
	}
}

func (b *Bucket) putFolder(ctx context.Context, dest objects.Found, edit *objects.Edit) (store.Attr, error) {
	written, _, err := b.view.Write(ctx, &objects.Write{By: b.By, Dest: dest, Edit: objects.Edit{Items: edit.Items}})
	if err != nil {
		return store.Attr{}, err
	}
	return written.Attr, b.setOrigin(written.Ino, explicit)
}

func (b *Bucket) putFile(
	ctx context.Context, dest objects.Found, content *store.File, edit *objects.Edit, terms Terms,
) (store.Attr, error) {
	write := objects.Write{
		By: b.By, Dest: dest, Content: &objects.Content{File: content}, Edit: *edit,
		Umask: terms.umask(), Private: terms.Private, IfUnchanged: terms.Condition != nil,
	}
	if dest.Links > 1 { // its other names are other objects, such as last night's
		write.Dest.Attr = store.Attr{}
		write.Over = true
		write.Umask |= ^dest.Mode & othersMode
	}
	written, _, err := b.view.Write(ctx, &write)
	return written.Attr, err
}

// makeWay makes the directories of a key.
func (b *Bucket) makeWay(key Key, terms Terms) (objects.Found, error) {
	found, missing, err := b.vacancy(key, terms)
	for ; err == nil && (len(missing) > 1 || (len(missing) == 1 && key.IsFolder())); missing = missing[1:] {
		if found.Attr, err = b.By.Create(found.Dir, found.Name, store.Spec{Mode: objects.ContainerMode, Umask: objects.Umask}); err == nil {
			err = b.setOrigin(found.Ino, implied)
		} else if errors.Is(err, store.ErrExists) { // another request was quicker
			found.Attr, err = b.By.Find(found.Dir, found.Name)
		}
		if len(missing) > 1 {
			found = objects.Found{Place: store.Place{Dir: found.Ino, Name: missing[1]}}
		}
	}
	return found, err
}

// Remove deletes an object. A folder that holds anything stays as a mere directory.
func (b *Bucket) Remove(key Key) error {
	found, err := b.Find(key)
	if err != nil {
		return err
	}
	err = b.By.Remove(found.Dir, store.Entry{Name: found.Name, Ino: found.Ino, Type: found.Mode.Type()})
	if errors.Is(err, store.ErrNotEmpty) && found.Entries > 0 { // so the user could remove it, were it empty
		if err := b.By.MayAlter(found.Ino, store.MayWrite); err != nil {
			return err
		}
		return b.setOrigin(found.Ino, implied)
	}
	if err != nil {
		return err
	}
	b.removeImplied(found.Dir)
	return nil
}

// RemoveUnchanged deletes a file that Find has returned, or gives store.ErrChanged if it is no longer as it was then.
func (b *Bucket) RemoveUnchanged(found objects.Found) error {
	if err := b.By.RemoveUnchanged(found.Dir, found.Name, found.Attr); err != nil {
		return err
	}
	b.removeImplied(found.Dir)
	return nil
}

// removeImplied removes the empty directories that were made for a key. It stops at any error: the object is gone,
// and a directory that stays is no object.
func (b *Bucket) removeImplied(dir store.Ino) {
	for dir != b.Ino {
		if made, err := b.originOf(dir); err != nil || made != implied {
			return
		}
		if attr, err := b.view.Volume.Attr(dir); err != nil || attr.Entries > 0 {
			return
		}
		above, err := b.By.Locate(dir)
		if err != nil {
			return
		}
		if err := b.By.Remove(above.Dir, store.Entry{Name: above.Name, Ino: dir, Type: store.TypeDir}); err != nil {
			return
		}
		dir = above.Dir
	}
}
