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

func (b *Bucket) originOf(dir store.Ino) origin {
	stored, _ := b.view.Volume.Field(dir, originField) // any fault shows when it is used
	return origin(stored)
}

func (b *Bucket) setOrigin(dir store.Ino, to origin) error {
	return b.view.Volume.Apply(&store.Step{Ino: dir, Fields: map[store.FieldName][]byte{originField: []byte(to)}})
}

func (b *Bucket) isObject(attr *store.Attr) bool {
	if attr.Mode.IsDir() {
		return b.originOf(attr.Ino) == explicit
	}
	return attr.Mode.Type() == store.TypeRegular && attr.Roles&store.IsQueue == 0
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
	if errors.Is(err, store.ErrNotDir) || (err == nil && (found.Mode.IsDir() != key.IsFolder() || !b.isObject(&found.Attr))) {
		err = fmt.Errorf("%.300q: %w", key, ErrNoObject)
	}
	return found, err
}

// vacancy is descend for a key that the user may put.
func (b *Bucket) vacancy(key Key) (found objects.Found, missing []string, err error) {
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
	return found, missing, err
}

// MayPut says early whether Put will be allowed.
func (b *Bucket) MayPut(key Key) error {
	_, _, err := b.vacancy(key)
	return err
}

// Put creates an object or replaces one, in one step. A folder has no content. Nothing is durable yet.
func (b *Bucket) Put(ctx context.Context, key Key, content *store.File, edit *objects.Edit) (store.Attr, error) {
	// The directories on the way may go with another key's deletion, until this one lies in them.
	const tries = 8
	for try := 1; ; try++ {
		dest, err := b.makeWay(key)
		if err == nil && key.IsFolder() {
			if dest, _, err = b.view.Write(ctx, &objects.Write{By: b.By, Dest: dest, Edit: objects.Edit{Items: edit.Items}}); err == nil {
				err = b.setOrigin(dest.Ino, explicit)
			}
		} else if err == nil {
			write := objects.Write{By: b.By, Dest: dest, Content: &objects.Content{File: content}, Edit: *edit}
			if dest.Links > 1 { // its other names are other objects, such as last night's
				write.Dest.Attr, write.Over, write.Umask = store.Attr{}, true, ^dest.Mode&0o077
			}
			dest, _, err = b.view.Write(ctx, &write)
		}
		if try == tries || (!errors.Is(err, store.ErrStale) && !errors.Is(err, store.ErrNotFound)) {
			return dest.Attr, err
		}
	}
}

// makeWay makes the directories of a key.
func (b *Bucket) makeWay(key Key) (objects.Found, error) {
	found, missing, err := b.vacancy(key)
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
	if err == nil {
		err = b.By.Remove(found.Dir, store.Entry{Name: found.Name, Ino: found.Ino, Type: found.Mode.Type()})
	}
	if errors.Is(err, store.ErrNotEmpty) && found.Entries > 0 { // so the user could remove it, were it empty
		if err = b.By.MayAlter(found.Ino, store.MayWrite); err == nil {
			err = b.setOrigin(found.Ino, implied)
		}
		return err
	} else if err != nil {
		return err
	}
	for dir := found.Dir; dir != b.Ino && b.originOf(dir) == implied; {
		above, err := b.By.Locate(dir)
		if attr, _ := b.view.Volume.Attr(dir); err != nil || attr.Entries > 0 || b.By.Remove(above.Dir, store.Entry{Name: above.Name, Ino: dir, Type: store.TypeDir}) != nil {
			break // it is still of use
		}
		dir = above.Dir
	}
	return nil
}
