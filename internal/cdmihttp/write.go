package cdmihttp

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/internal/upload"
	"cdmifs/store"
)

const partialHeader = "X-CDMI-Partial"

var reservedNames = []string{"cdmi_domains", "cdmi_versions", store.SnapshotsName, store.PathlessName, objects.CapabilitiesName}

// put creates what a URI names, or updates it.
func (x *exchange) put(dest objects.Found) error {
	var kind cdmi.MediaType
	switch {
	case dest.Ino != 0:
		kind = objects.TypeOf(&dest.Attr)
	case dest.Dir.IsSnapshotList():
		return objects.Invalid(`a snapshot is taken by updating its container with {"snapshot":"name"}`)
	case slices.Contains(reservedNames, dest.Name) || (strings.HasPrefix(dest.Name, "cdmi_") && strings.HasSuffix(x.uri, "/")):
		return objects.Invalid("the name %.80q is reserved, as all are for a container that start with cdmi_", dest.Name)
	default:
		if err := x.Objects.MayWrite(x.by, dest); err != nil {
			return err
		}
	}
	if err := x.checkConditions(&dest.Attr); err != nil {
		return err
	}
	b, err := x.readBody(dest, kind)
	if err != nil {
		return err
	}
	return x.failedCondition(b.write(x.isConditional()))
}

// post enqueues, or creates in a container what is named by its ID.
func (x *exchange) post(target objects.Found) error {
	if err := x.checkConditions(&target.Attr); err != nil {
		return err
	}
	if err := x.Objects.CheckCommits(); err != nil {
		return err
	}
	if target.Roles&store.IsQueue != 0 {
		return x.enqueue(target)
	}
	if !target.Mode.IsDir() {
		return objects.Invalid("POST takes a container, a queue or %s; a data object is updated by PUT or PATCH", cdmi.IDPrefix)
	}
	dest := objects.Found{Place: store.Place{Dir: target.Ino}}
	if err := x.Objects.MayWrite(x.by, dest); err != nil {
		return err
	}
	b, err := x.readBody(dest, "")
	if err != nil {
		return err
	} else if b.StartsJob() && !target.Roles.Acts() {
		b.dest.Dir = store.Jobs
	}
	b.postedTo = target.Ino
	return b.write(false)
}

func (x *exchange) isPartial(dest objects.Found) (bool, error) {
	if x.hasHeader(partialHeader) {
		return true, nil
	}
	return x.Uploads.Pending(x.by.Claimant, dest.Place)
}

// write makes the change that a body asks for, and answers.
func (b *body) write(conditional bool) error {
	terms, err := upload.ParseTerms(b.r.Header.Get(partialHeader))
	if err != nil {
		return err
	}
	if err := b.chooseDomain(); err != nil {
		return err
	}
	if b.content.file != nil && b.source != fromFingerprints {
		if err := b.Objects.Claim(b.by, b.content.file); err != nil {
			return err
		}
	}
	hasOwnValue := b.kind == cdmi.DataType && (b.source == "" || b.source == fromValue || b.source == fromFingerprints)
	if !terms.Last && (!hasOwnValue || b.dest.Name == "") {
		return objects.Invalid("%s is for the value of a data object that has a URI", partialHeader)
	} else if !terms.Last {
		return b.writePart(terms, conditional)
	}
	mayEndUpload := hasOwnValue
	if hasOwnValue && b.content.file == nil {
		mayEndUpload, err = b.isPartial(b.dest)
		if err != nil {
			return err
		}
	}
	if mayEndUpload {
		open, err := b.Uploads.Touch(b.by.Claimant, b.dest.Place, "")
		stated, repeated := b.r.Header.Get(partialHeader) != "", false
		if err == nil && !open && stated && len(b.content.spans) == 0 {
			repeated, err = b.Uploads.JustFinished(b.by.Claimant, b.dest.Place)
		}
		switch {
		case err != nil:
			return err
		case open && (b.content.file != nil || stated || b.dest.Ino == 0):
			return b.writePart(terms, conditional)
		case repeated: // the end of an upload that is sent again must not empty its object
			return b.acknowledge(b.dest)
		}
	}
	written, err := b.perform(conditional)
	if err != nil {
		return err
	}
	return b.acknowledge(written)
}

// chooseDomain leaves the edit with a domain only if it is not the one that the object has by itself.
func (b *body) chooseDomain() error {
	if b.Domain == "" || b.source == fromDeserialize || b.source == fromInline { // an import has its own rules
		return nil
	}
	usual, err := b.Objects.DomainOf(b.dest.Ino, b.dest.Dir)
	if err != nil {
		return err
	}
	wanted := objects.DomainURI(strings.TrimPrefix(b.Domain, conventionalRoot))
	if b.Domain = wanted; wanted == usual && b.source != fromMove {
		b.Domain = ""
	}
	return b.Objects.CheckDomain(b.by, wanted, usual)
}

func (b *body) perform(conditional bool) (objects.Found, error) {
	switch {
	case b.dest.Ino != 0 && (b.source == fromMove || b.source == fromReference):
		return b.dest, objects.Invalid("%s creates an object, and this one exists; delete it first", b.source)
	case b.snapshot != "" && (b.dest.Ino == 0 || b.source != ""):
		return b.dest, objects.Invalid("a snapshot is taken of a container that exists, in a request of its own")
	case len(b.query) > 0 && (b.source == fromDeserialize || b.source == fromInline || (b.source == fromCopy && b.kind != cdmi.DataType)):
		return b.dest, objects.Invalid("this %s replaces the whole object, and takes no list of fields; leave out the query", b.source)
	case b.source == fromMove:
		return b.move()
	case b.source == fromReference:
		return b.refer()
	case b.source == fromDeserialize || b.source == fromInline:
		return b.deserialize()
	case b.source == fromSerialize:
		return b.serialize(conditional)
	case b.source == fromCopy && b.kind == cdmi.DataType:
		return b.copyValue(conditional)
	case b.source == fromCopy:
		return b.copyWhole()
	case b.kind == cdmi.ContainerType && b.dest.Ino == 0:
		return b.inDraft(func(draft *store.Draft) error {
			_, err := draft.Create(draft.Dir, store.DraftTop, store.Spec{Mode: objects.ContainerMode, Umask: objects.Umask})
			return err
		})
	}
	w := &objects.Write{Content: b.content.asContent(), IfUnchanged: conditional}
	if b.snapshot != "" {
		w.Before = func() error {
			_, err := b.by.TakeSnapshot(b.r.Context(), b.dest.Ino, b.snapshot, nil)
			return err
		}
	}
	return b.writeObject(w)
}

var errReplaced = objects.Because(store.ErrChanged, "the URI has passed to another object while the request was read; send it again")

// findAgain aims the write at what the URI names now: a body can take hours. Only a value follows its name to another file.
// The request's conditions hold until release is called.
func (b *body) findAgain(follows bool) (release func(), err error) {
	if b.r.Method == http.MethodPost {
		return b.guardInode(b.postedTo)
	}
	now, release, err := b.guard(b.dest.Ino, b.find)
	if err != nil {
		return nil, err
	}
	switch {
	case now.Ino == b.dest.Ino:
	case !follows || (now.Ino == 0 && b.r.Method != http.MethodPut) || (now.Ino != 0 && now.Mode.Type() != store.TypeRegular):
		err = errReplaced
	default:
		err = b.Objects.MayWrite(b.by, now)
	}
	if err != nil {
		release()
		return nil, err
	}
	b.dest = now
	return release, nil
}

// writeObject completes a write from the body, and makes it.
func (b *body) writeObject(w *objects.Write) (objects.Found, error) {
	release, err := b.findAgain(w.Content != nil)
	if err != nil {
		return b.dest, err
	}
	defer release()
	w.By, w.Dest, w.Edit, w.Queue = b.by, b.dest, b.Edit, b.kind == cdmi.QueueType
	if b.kind != cdmi.DataType {
		w.Mimetype, w.Encoding = "", ""
	} else if b.isCDMI {
		w.Defaults = objects.Labels{Mimetype: cmp.Or(w.Defaults.Mimetype, "text/plain"), Encoding: cmp.Or(w.Defaults.Encoding, objects.UTF8)}
	}
	// An update that changes nothing must not succeed for someone who could change nothing.
	if attr := &b.dest.Attr; attr.Ino != 0 && !b.by.IsRoot() && b.by.UID != attr.UID && !attr.Ino.IsSnapshot() {
		if _, err := b.by.May(attr.Ino, store.MayWrite); err != nil {
			return b.dest, err
		}
	}
	written, created, err := b.Objects.Write(b.r.Context(), w)
	if !created {
		b.dest = written
	}
	if errors.Is(err, store.ErrNotPermitted) && b.dest.Roles&store.IsSealed != 0 && w.Content != nil {
		err = objects.Because(err, "the value of a job cannot change; delete its cdmi_job_state first")
	}
	return written, err
}

// inDraft creates or updates the destination from what build makes, with the body's metadata on top.
func (b *body) inDraft(build func(*store.Draft) error) (objects.Found, error) {
	draft, err := b.Objects.NewDraft(b.by, b.dest)
	if err != nil {
		return b.dest, err
	}
	defer draft.Discard()
	if err := build(draft); err != nil {
		return b.dest, err
	}
	if err := b.Objects.CheckTreeEnabled(b.r.Context(), &b.dest.Attr); err != nil {
		return b.dest, err
	}
	release, err := b.findAgain(false)
	if err != nil {
		return b.dest, err
	}
	defer release()
	top, err := b.Objects.Volume.Lookup(draft.Dir, store.DraftTop)
	if b.kind != cdmi.DataType {
		b.Mimetype, b.Encoding = "", ""
	}
	if err != nil {
		return b.dest, err
	}
	update, err := b.Objects.Plan(b.r.Context(), b.by, top, &b.Edit)
	if err == nil && b.content.file != nil {
		update.Content = b.content.file
	}
	if err == nil && b.dest.Ino != 0 {
		err = update.Check(b.dest)
	}
	if err == nil && update.Revises() {
		_, err = draft.Admin().Revise(top.Ino, &update.Revision)
	}
	if err != nil {
		return b.dest, err
	}
	landed, err := b.Objects.Land(b.r.Context(), draft, b.dest)
	if err != nil {
		return landed, err
	} else if b.dest.Ino == 0 {
		return b.Objects.Complete(update, landed)
	}
	if err = update.On(landed.Attr).Finish(); err == nil {
		landed.Attr, err = b.Objects.Volume.Attr(landed.Ino)
	}
	return landed, err
}

func (b *body) writePart(terms upload.Terms, conditional bool) error {
	part := &upload.Part{
		By: b.by.Claimant, Place: b.dest.Place, Terms: terms, Placed: b.content.ranged, Edit: b.Edit,
		Commit: b.Objects.Volume.Commit,
	}
	if len(b.content.spans) > 1 {
		return objects.Invalid("a request of a partial upload has one range")
	} else if len(b.content.spans) == 1 {
		part.File, part.Span = b.content.file, b.content.spans[0]
	}
	if err := b.mayTakeValue(); err != nil {
		return err
	}
	written := b.dest
	complete, err := b.Uploads.Add(b.r.Context(), part, func(content *objects.Content, edit *objects.Edit) (err error) {
		if content != nil {
			err = b.Objects.Claim(b.by, content.File)
		}
		if b.Edit = *edit; err == nil {
			written, err = b.writeObject(&objects.Write{Content: content, IfUnchanged: conditional})
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case complete && written.Ino != 0:
		return b.replyWritten(written)
	case b.isCDMI && b.dest.Ino == 0:
		return b.replyProcessing(b.dest)
	}
	return b.status(http.StatusAccepted)
}

// acknowledge makes a write durable, and then says so.
func (b *body) acknowledge(written objects.Found) error {
	if err := b.Objects.Commit(); err != nil {
		return err
	}
	return b.replyWritten(written)
}

func (b *body) replyWritten(written objects.Found) error {
	b.setValidators(&written.Attr)
	if b.dest.Ino != 0 {
		return b.status(http.StatusNoContent)
	}
	code := http.StatusCreated
	if b.r.Method == http.MethodPost {
		parent, err := b.by.PathOf(written.Dir)
		if b.w.Header().Set("Location", b.absolute(parent+written.Name)); err != nil {
			return err
		} else if b.StartsJob() {
			code = http.StatusAccepted
		}
	}
	if !b.isCDMI || b.source == fromReference {
		return b.status(code)
	}
	fields, _, err := b.fieldsOf(written, nil)
	if err != nil { // it is made, whatever has become of it since
		return b.status(code)
	}
	return b.replyDocument(code, b.kind, nil, func(d *document) error {
		if d.putWanted(fields); b.kind == cdmi.ContainerType {
			if _, err := b.by.May(written.Ino, store.MayRead); err == nil { // Otherwise the field is left out.
				return b.putChildren(d, &written.Attr)
			}
		}
		return nil
	})
}

// done makes a change durable, and answers that there is no more to say.
func (x *exchange) done() error {
	if err := x.Objects.Commit(); err != nil {
		return err
	}
	return x.status(http.StatusNoContent)
}
