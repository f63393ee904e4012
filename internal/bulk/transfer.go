package bulk

import (
	"cmp"
	"context"
	"encoding/hex"
	"encoding/json"
	"time"

	"cdmifs/internal/bucket"
	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/internal/upload"
	"cdmifs/store"
)

// Transfer is one request's move of a blob.
type Transfer struct {
	Blob
	// Received counts the bytes that a PUT has stored.
	Received int64
	job      *Job
	at       place
	// owned means that this request is the one that moves it.
	owned bool
}

// Implied returns the job that a request counts towards although it names none, or nil.
func (s *Service) Implied(kind Kind, b *bucket.Bucket, key bucket.Key, offset int64) *Job {
	s.mu.Lock()
	var candidates []*Job
	for _, j := range s.byID {
		if r := &j.record; r.Implicit && r.Status == InProgress && r.Kind == kind && r.BucketIno == b.Ino && r.Claimant == b.By.Claimant {
			candidates = append(candidates, j)
		}
	}
	s.mu.Unlock()
	for _, j := range candidates {
		if at, blob, _ := j.locate(key, offset); at.chunk != 0 && !blob.Done { // the job's own requests meet any fault
			return j
		}
	}
	return nil
}

// Begin finds a blob, and for a PUT its room. The caller closes the transfer. A blob can be got again after the job's end.
func (j *Job) Begin(kind Kind, b *bucket.Bucket, key bucket.Key, offset int64) (*Transfer, error) {
	at, blob, err := j.locate(key, offset)
	if err != nil {
		return nil, err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	r, t := &j.record, &Transfer{Blob: blob, job: j, at: at}
	state, err := j.stateOf(at.chunk)
	switch t.Done = state.has(at.slot); {
	case err != nil:
		return nil, err
	case r.Kind != kind:
		return nil, objects.Invalid("the job %s is a %s", r.ID, r.Kind)
	case at.chunk == 0 || r.BucketIno != b.Ino:
		return nil, objects.Because(store.ErrNotFound, "the job has no blob of %.300q in this bucket at the offset %d", key, offset)
	case r.Status == Canceled:
		return nil, ErrNoJob
	case kind == Put && (t.Done || j.moving[at]):
		return nil, objects.Because(store.ErrExists, "this blob has been put, or is being put")
	case t.Done:
		return t, nil
	}
	if err := j.take(at.chunk); err != nil {
		return nil, err
	} else if err := j.offers[at.chunk].room.fund(at.slot, &blob); err != nil {
		return nil, err
	}
	r.Frontier, t.owned = max(r.Frontier, at.chunk), !j.moving[at]
	j.moving[at] = true
	return t, nil
}

// Close ends the request.
func (t *Transfer) Close() {
	if t.owned {
		t.job.mu.Lock()
		defer t.job.mu.Unlock()
		delete(t.job.moving, t.at)
		t.job.record.Touched = time.Now()
		if o := t.job.offers[t.at.chunk]; o != nil && o.room != nil && !t.Done {
			o.room.charge(t.at.slot, &t.Blob, t.Received)
		}
	}
}

// Sent counts a blob as got.
func (t *Transfer) Sent() {
	_ = t.job.done(t.at, &t.Blob, func(r *Record) { r.WholeBytes += t.Length }) // the client has its bytes either way
}

// done records a blob, once.
func (j *Job) done(at place, blob *Blob, also func(*Record)) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	r := &j.record
	state, err := j.stateOf(at.chunk)
	if err != nil || state.has(at.slot) {
		return err
	} else if r.Status != InProgress {
		return ErrNoJob
	} else if err := j.offer(at.chunk); err != nil {
		return err
	}
	state.add(at.slot)
	r.DoneBlobs, r.DoneBytes, r.Touched, j.moved = r.DoneBlobs+1, r.DoneBytes+blob.Length, time.Now(), time.Now()
	also(r)
	o := j.offers[at.chunk]
	blob.Done = true
	o.room.drop(blob)
	if o.bytes, o.blobs = o.bytes-blob.Length, o.blobs-1; o.blobs == 0 {
		state[0], j.finished[at.chunk] = isFinished, true
		j.withdraw(at.chunk)
	}
	if r.DoneBlobs == r.Blobs {
		if r.Failures == 0 {
			r.WholeBytes = r.Bytes
		}
		j.end(Completed)
	}
	return j.save(map[store.FieldName][]byte{numbered(stateFields, at.chunk): state})
}

// Land adds the blob's bytes to its object, which appears with the last. Nothing is durable yet.
func (t *Transfer) Land(ctx context.Context, b *bucket.Bucket, file *store.File, edit *objects.Edit, sum bucket.Checksum) (written store.Attr, err error) {
	j := t.job
	if j.Record().VerifyWrites && file != nil {
		if err := t.verify(ctx, file); err != nil {
			return written, err
		}
	}
	j.landing.RLock()
	defer j.landing.RUnlock()
	r := j.Record()
	if r.Status != InProgress {
		return written, ErrNoJob
	}
	blobs := bucket.Blobs{Size: blobSize(t.Size, r.BlobSize)}
	if t.Length == t.Size {
		if written, err = b.Put(ctx, t.Key, file, edit); sum.Type != "" {
			blobs.Checksums = []bucket.Checksum{sum}
		}
	} else if err = t.keepChecksum(sum); err == nil {
		ofPart := *edit
		if len(edit.Items) == 0 { // some clients send the metadata with one blob only
			ofPart.Items = nil
		}
		_, err = j.uploads.Promised().Add(ctx, &upload.Part{
			By: j.uploader(), Place: store.Place{Name: string(t.Key)}, Terms: upload.Terms{ID: "blobs", Range: objects.Range{End: t.Size}, Replace: new(true), Kept: true},
			File: file, Span: objects.Range{Off: t.Offset, End: t.Offset + t.Length}, Placed: true, Edit: ofPart,
		}, func(content *objects.Content, edit *objects.Edit) (err error) {
			if blobs.Checksums = t.checksums(blobs.Size); edit.Items == nil {
				edit.Items = cdmi.Metadata{}
			}
			written, err = b.Put(ctx, t.Key, content.File, edit)
			return err
		})
	}
	if err != nil {
		return written, err
	} else if written.Ino != 0 {
		b.RecordBlobs(&written, blobs)
	}
	return written, j.done(t.at, &t.Blob, func(r *Record) {
		if written.Ino != 0 {
			r.WholeBytes += t.Size
		}
	})
}

func (t *Transfer) verify(ctx context.Context, file *store.File) error {
	content, err := file.Pin()
	if err != nil {
		return err
	}
	defer content.Close()
	return cmp.Or(t.job.volume.Commit(), t.job.volume.NewVerifier().Verify(ctx, content, 0, content.Size))
}

func (t *Transfer) sumField(offset int64) store.FieldName {
	name := nameOf(t.Key, offset)
	return sumFields + store.FieldName(hex.EncodeToString(name[:]))
}

func (t *Transfer) keepChecksum(sum bucket.Checksum) error {
	if sum.Type == "" {
		return nil
	}
	return t.job.volume.Apply(&store.Step{Ino: t.job.ino, Fields: map[store.FieldName][]byte{t.sumField(t.Offset): cdmi.Encode(sum)}})
}

// checksums returns those of all the object's blobs, if they are of one type.
func (t *Transfer) checksums(step int64) (all []bucket.Checksum) {
	for i := range (t.Size-1)/step + 1 {
		var sum bucket.Checksum
		stored, _ := t.job.volume.Field(t.job.ino, t.sumField(i*step)) // they are only an addition
		if json.Unmarshal(stored, &sum) != nil || (i > 0 && sum.Type != all[0].Type) {
			return nil
		}
		all = append(all, sum)
	}
	return all
}
