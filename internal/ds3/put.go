package ds3

import (
	"cmp"
	"errors"
	"io"
	"net/http"

	"cdmifs/internal/bucket"
	"cdmifs/internal/bulk"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

// transfer returns the blob that a request moves, or nil if it belongs to no job.
func (x *exchange) transfer(kind bulk.Kind, b *bucket.Bucket, key bucket.Key) (_ *bulk.Transfer, err error) {
	offset := x.query.number("offset", 0, 0)
	var job *bulk.Job
	if id := x.query.get("job"); id != "" {
		job, err = x.job(id)
	} else {
		job = x.Jobs.Implied(kind, b, key, offset)
	}
	if err = cmp.Or(x.query.err(), err); err != nil || job == nil {
		return nil, err
	}
	return job.Begin(kind, b, key, offset)
}

func (x *exchange) putObject(b *bucket.Bucket, key bucket.Key) error {
	edit, err := x.edit()
	if err != nil {
		return err
	}
	blob, err := x.transfer(bulk.Put, b, key)
	length := x.r.ContentLength
	switch {
	case err != nil:
		return err
	case blob != nil:
		defer blob.Close()
		b.By.Actor, length = b.By.Promised(), blob.Length
	case x.query.number("offset", 0, 0) != 0:
		return objects.Invalid("an offset belongs to a blob of a bulk job; name the job")
	case key.IsFolder():
		length = 0
	}
	if x.r.ContentLength >= 0 && x.r.ContentLength != length {
		return errLength(length)
	} else if err := b.MayPut(key); err != nil {
		return err
	}
	file, size, err := x.receive(b.By, length)
	if blob != nil {
		blob.Received = size
	}
	if err != nil {
		return err
	}
	defer file.Close()
	kind, value := statedChecksum(x.r.Header)
	var written store.Attr
	sum := bucket.Checksum{Type: kind.name, Value: value}
	if blob != nil {
		written, err = blob.Land(x.r.Context(), b, file, edit, sum)
	} else if written, err = b.Put(x.r.Context(), key, file, edit); err == nil && value != "" {
		b.RecordBlobs(&written, bucket.Blobs{Size: size, Checksums: []bucket.Checksum{sum}})
	}
	if x.setChecksum(sum); written.Ino != 0 {
		x.w.Header().Set("ETag", objects.ETag(&written))
	}
	return x.done(http.StatusOK, err)
}

func errLength(length int64) error {
	return objects.Invalid("the body of this blob or folder has %d bytes; nothing was stored", length)
}

// receive returns the body in a file that has no name, and even with an error how much has come. A negative length stands for any.
func (x *exchange) receive(by objects.User, length int64) (file *store.File, size int64, err error) {
	if file, err = by.Scratch(); err != nil {
		return nil, 0, err
	}
	body := x.body()
	if length >= 0 && x.r.ContentLength < 0 {
		body = io.LimitReader(body, length+1)
	}
	if err = objects.Receive(file, body); err == nil && length >= 0 && file.Size() != length {
		err = errLength(length)
	}
	if err == nil {
		if err = x.Objects.Claim(by, file); errors.Is(err, store.ErrNoSpace) { // then its user only has to show the data again
			err = nil
		}
	}
	if size = file.Size(); err != nil {
		file.Close()
		return nil, size, err
	}
	return file, size, nil
}

// deleteObjects reads all the keys before it deletes any.
func (x *exchange) deleteObjects(b *bucket.Bucket) error {
	const mostKeys, mostKeyBytes = 100_000, 16 << 20
	var keys []string
	return x.heavy(func() error {
		size := 0
		if err := readObjects(x.body(), func(object *listed) error {
			if keys, size = append(keys, object.key), size+len(object.key); len(keys) > mostKeys || size > mostKeyBytes {
				return objects.Invalid("a request may delete %d keys, of %d bytes together", mostKeys, mostKeyBytes)
			}
			return nil
		}); err != nil {
			return err
		}
		failures := make([]error, len(keys))
		for i, text := range keys {
			var key bucket.Key
			if key, failures[i] = bucket.ParseKey(text); failures[i] == nil {
				failures[i] = b.Remove(key)
			}
		}
		return x.reply(http.StatusOK, "DeleteResult", func(d *document) error {
			err := x.Objects.Volume.Commit()
			for i := 0; i < len(keys) && err == nil; i++ {
				if failures[i] == nil {
					d.record("Deleted", field{"Key", keys[i]})
					continue
				}
				_, code, message := classify(failures[i])
				d.record("Error", field{"Code", code}, field{"Key", keys[i]}, field{"Message", message})
			}
			return err
		})
	})
}
