package ds3

import (
	"errors"
	"net/http"
	"strconv"
	"strings"

	"cdmifs/internal/bucket"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

func (x *exchange) deleteObject(b *bucket.Bucket, key bucket.Key) error {
	version, err := x.wantedVersion()
	if err != nil {
		return err
	}
	return x.done(http.StatusNoContent, x.remove(b, key, version))
}

func (x *exchange) remove(b *bucket.Bucket, key bucket.Key, version string) error {
	isObjectID := strings.EqualFold(version, x.objectID(b.Ino, key))
	if isObjectID && !key.IsFolder() { // A folder has no value that could be newer, and no other version.
		return objects.Invalid("the version %.60q stands for whatever %.300q holds, which may be newer than what was "+
			"meant; give the VersionId of a listing, or none", version, key)
	}
	if version == "" || isObjectID || strings.EqualFold(version, nullVersion) {
		return b.Remove(key)
	}
	found, err := b.Find(key)
	if err != nil {
		return err
	}
	if err := x.checkVersion(b, key, &found.Attr, version); err != nil {
		return err
	}
	err = b.RemoveUnchanged(found)
	if errors.Is(err, store.ErrChanged) {
		return errNoVersion(key, version)
	}
	return err
}

// deletion is one key of a request that deletes many, and how it went.
type deletion struct {
	key, version string
	failure      error
}

// readDeletions returns the keys, and whether the reply is to list only the failures.
func (x *exchange) readDeletions() (all []deletion, quiet bool, err error) {
	const maxKeys, maxKeyBytes = 100_000, 16 << 20
	size := 0
	options, err := readList(x.body(), deleteList, func(object *listed) error {
		all = append(all, deletion{key: object.key, version: strings.TrimSpace(object.version)})
		size += len(object.key) + len(object.version)
		if len(all) > maxKeys || size > maxKeyBytes {
			return objects.Invalid("a request may delete %d keys, of %d bytes together", maxKeys, maxKeyBytes)
		}
		return nil
	})
	text := strings.TrimSpace(options["quiet"])
	if err != nil || text == "" {
		return all, false, err
	}
	if quiet, err = strconv.ParseBool(text); err != nil {
		return nil, false, objects.Invalid("Quiet is %.40q, and must be true or false", text)
	}
	return all, quiet, nil
}

// deleteObjects reads all the keys before it deletes any.
func (x *exchange) deleteObjects(b *bucket.Bucket) error {
	return x.heavy(func() error {
		all, quiet, err := x.readDeletions()
		if err != nil {
			return err
		}
		for i := range all {
			key, err := bucket.ParseKey(all[i].key)
			if err == nil {
				err = x.remove(b, key, all[i].version)
			}
			all[i].failure = err
		}
		if err := x.Objects.Volume.Commit(); err != nil {
			return err
		}
		return x.reply(http.StatusOK, "DeleteResult", func(d *document) error {
			for _, one := range all {
				if one.failure != nil {
					_, code, message := classify(one.failure)
					d.record("Error", field{"Code", code}, field{"Key", one.key}, field{"Message", message})
				} else if !quiet {
					d.record("Deleted", field{"Key", one.key})
				}
			}
			return nil
		})
	})
}
