package cdmihttp

import (
	"cmp"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"cdmifs/internal/canonical"
	"cdmifs/internal/cdmi"
	"cdmifs/internal/client"
	"cdmifs/internal/objects"
	"cdmifs/internal/posix"
	"cdmifs/store"
	"cdmifs/xattrmap"
)

// findSource finds what a URI in a body names, in this volume and nowhere else.
func (x *exchange) findSource(field source, uri string) (found objects.Found, q query, err error) {
	if err := objects.CheckURI(uri); err != nil {
		return found, nil, objects.Invalid("%s: %w", field, err)
	}
	resolve := func(uri string) (objects.Found, error) {
		found, err := x.Objects.Resolve(x.by.Actor, uri)
		if rest, prefixed := strings.CutPrefix(uri, conventionalRoot+"/"); prefixed && errors.Is(err, store.ErrNotFound) {
			return x.Objects.Resolve(x.by.Actor, "/"+rest)
		}
		return found, err
	}
	found, err = resolve(uri)
	// A name that holds a question mark comes first. A fault does not show that there is no such name.
	at := strings.LastIndexByte(uri, '?')
	if at >= 0 && err != nil && statusOf(err) < http.StatusInternalServerError {
		if q, err = parseQuery(uri[at+1:]); err == nil {
			found, err = resolve(cmp.Or(uri[:at], "?"))
		}
	}
	if err == nil {
		err = x.checkEnabled(found)
	}
	return found, q, badSource(string(field), uri, err)
}

// findWhole is findSource for an object of the body's kind, with no choice of fields.
func (b *body) findWhole() (objects.Found, error) {
	found, q, err := b.findSource(b.source, b.from)
	switch {
	case err != nil:
		return found, err
	case len(q) > 0 || objects.TypeOf(&found.Attr) != b.kind:
		return found, objects.Invalid("%s takes the URI of an %s, with no query", b.source, b.kind)
	}
	return found, badSource(string(b.source), b.from, b.Objects.CheckTreeEnabled(b.r.Context(), &found.Attr))
}

func (b *body) copyWhole() (objects.Found, error) {
	found, err := b.findWhole()
	if err != nil {
		return found, err
	}
	// A copy is in the domain of its place, not of its source.
	had, err := b.Objects.LabelsOf(found.Ino)
	if err != nil {
		return found, badSource("copy", b.from, err)
	}
	if b.Domain == "" && (had.Domain != "" || b.dest.Ino != 0) {
		if b.Domain, err = b.Objects.DomainOf(b.dest.Ino, b.dest.Dir); err != nil {
			return found, err
		}
	}
	return b.inDraft(func(draft *store.Draft) error {
		if err := b.Objects.Copy(b.r.Context(), draft, found.Attr); err != nil {
			return badSource("copy", b.from, err)
		}
		return b.Objects.CheckACLKept(&found.Attr, &b.dest.Attr)
	})
}

// copyValue copies the wanted fields of a data object, or joins the values of a queue.
func (b *body) copyValue(conditional bool) (objects.Found, error) {
	found, q, err := b.findSource(fromCopy, b.from)
	if err != nil {
		return found, err
	} else if len(q) > 0 && len(b.query) > 0 {
		return found, objects.Invalid("a copy takes a list of fields on the source or on the destination, not on both")
	}
	w := &objects.Write{IfUnchanged: conditional, Umask: ^found.Mode & 0o077}
	if _, err = b.by.May(found.Ino, store.MayRead); err == nil && found.Roles&store.IsQueue != 0 {
		err = b.joinValues(found.Ino, q)
	} else if err == nil {
		if len(q) == 0 {
			q = b.query
		}
		err = b.takeFields(&found.Attr, q)
	}
	if w.Content = b.content.asContent(); err != nil {
		return found, badSource("copy", b.from, err)
	}
	if err := b.Objects.CheckACLKept(&found.Attr, &b.dest.Attr); err != nil {
		return found, err
	}
	return b.writeObject(w)
}

func (b *body) takeFields(from *store.Attr, q query) error {
	content, err := b.by.Pin(from.Ino)
	if errors.Is(err, store.ErrInvalid) || errors.Is(err, store.ErrIsDir) {
		return objects.Invalid("a data object is copied from a data object that has a value, or from a queue")
	} else if err != nil {
		return err
	}
	defer content.Close()
	labels, err := b.Objects.LabelsOf(from.Ino)
	if err != nil {
		return err
	}
	if err := q.checkFields(slices.Collect(maps.Keys(labels.Extra))); err != nil {
		return err
	}
	facts, err := posix.Read(b.Objects.Volume, b.by.Actor, from)
	if err != nil {
		return err
	}
	span, ranged, err := q.oneRange("value", content.Size)
	if err != nil {
		return err
	}
	if q.wants("mimetype") {
		b.Mimetype = cmp.Or(b.Mimetype, labels.MimetypeOrDefault())
	}
	if b.Items == nil && q.wants("metadata") {
		b.Items = cdmi.Metadata{}
		maps.Copy(b.Items, labels.Requested)
		for _, x := range facts.Xattrs {
			// A copy turns nothing into a job.
			item, ok := xattrmap.Item(x.Name)
			if ok && xattrmap.ClassOf(item, true) == xattrmap.Ordinary && item != objects.ACLItem && q.wantsItem(item) {
				b.Items[item] = xattrmap.ToValue(x.Value, x.Flags&store.XattrText != 0)
			}
		}
	}
	if !q.wants("value") {
		return nil
	} else if b.Encoding = cmp.Or(labels.Encoding, objects.Base64); len(q) == 0 && b.Extra == nil {
		b.Extra = labels.Extra
	}
	if b.content.file, err = b.Objects.Volume.Scratch(); err != nil {
		return err
	}
	// A range on the destination is written there, and one on the source is all of the new value.
	at := int64(0)
	if ranged && len(b.query) > 0 {
		at, b.content.ranged, b.content.spans = span.Off, true, []objects.Range{span}
	}
	return b.content.file.Share(content, span.Off, at, span.Length())
}

func (b *body) joinValues(queue store.Ino, q query) error {
	if len(b.query["value"]) > 0 {
		return objects.Invalid("the values of a queue replace the whole value; leave out the range")
	}
	count, err := q.sourceCount()
	if err != nil {
		return err
	}
	return b.content.take(objects.Range{}, func(w io.Writer) error {
		return b.Objects.EachValue(queue, func(value *store.QueueValue) (bool, error) {
			if count--; len(q) > 0 && count < 0 {
				return false, nil
			}
			if _, err := w.Write(value.Value); err != nil {
				return false, err
			}
			return true, b.r.Context().Err()
		})
	})
}

func (b *body) move() (objects.Found, error) {
	found, err := b.findWhole()
	if err != nil {
		return found, err
	}
	// It keeps its domain.
	was, err := b.Objects.DomainOf(found.Ino, found.Dir)
	if err != nil {
		return found, err
	}
	will, err := b.Objects.DomainOf(found.Ino, b.dest.Dir)
	if err != nil {
		return found, err
	}
	if b.Domain = cmp.Or(b.Domain, was); b.Domain == will || found.Mode.Type() == store.TypeSymlink {
		b.Domain = ""
	}
	update, err := b.Objects.Plan(b.r.Context(), b.by, found.Attr, &b.Edit)
	if err != nil {
		return found, err
	}
	release, err := b.findAgain(false)
	if err != nil {
		return found, err
	}
	defer release()
	if b.dest.Dir == store.Pathless { // no directory guards it there
		update.Change.Fields, update.Change.Mode = update.Change.Fields|store.SetMode, found.Mode&^objects.UmaskIn(store.Pathless)
		if !b.by.IsRoot() && b.by.UID != found.UID {
			return found, objects.Invalid("only its owner moves an object to %s", cdmi.IDPrefix)
		}
	}
	if update.Revises() {
		if err := b.by.MayLabel(found.Ino); err != nil {
			return found, badSource("move", b.from, err)
		}
	}
	if err := update.Check(objects.Found{Attr: found.Attr, Place: b.dest.Place}); err != nil {
		return found, err
	}
	name, err := b.Objects.NameOrID(b.dest.Name, found.Ino)
	if err != nil {
		return found, err
	}
	moved := objects.Found{Place: store.Place{Dir: b.dest.Dir, Name: name}}
	if err := b.by.Rename(found.Dir, found.Name, moved.Dir, moved.Name, store.RenameNoReplace); errors.Is(err, store.ErrInvalid) {
		return found, objects.Invalid("a container cannot be moved into itself")
	} else if err != nil {
		return found, badSource("move", b.from, err)
	}
	if err := update.Apply(); err != nil {
		return moved, err
	}
	moved.Attr, err = b.Objects.Volume.Attr(found.Ino)
	return moved, err
}

func isURL(target string) bool {
	parsed, err := url.Parse(target)
	return err == nil && (parsed.Scheme == "http" || parsed.Scheme == "https") && parsed.Host != ""
}

// refer makes a symlink. One to an object of the volume is relative, so that it leads there in the mount too.
func (b *body) refer() (objects.Found, error) {
	target := b.from
	if !isURL(target) {
		parent, err := b.by.PathOf(b.dest.Dir)
		if err != nil {
			return b.dest, err
		} else if err := objects.CheckURI(target); err != nil || strings.Contains(target, "\x00") {
			return b.dest, objects.Invalid("a reference is an http or https URL, or a URI from the volume's root with no \"..\"")
		}
		target, _ = filepath.Rel(parent, path.Join("/", strings.TrimPrefix(b.from, conventionalRoot+"/"))) // both are absolute
		if strings.HasSuffix(b.from, "/") {
			target += "/"
		}
	}
	return b.inDraft(func(draft *store.Draft) error {
		_, err := draft.Create(draft.Dir, store.DraftTop, store.Spec{Mode: store.TypeSymlink, Target: target})
		return err
	})
}

// follow redirects to where a symlink leads. The server itself follows none.
func (x *exchange) follow(link objects.Found) error {
	target, err := x.Objects.Volume.Target(link.Ino)
	if err != nil {
		return err
	}
	parent, err := x.by.PathOf(link.Dir)
	if err != nil {
		return err
	}
	if !isURL(target) {
		within := path.Join(".", parent, target)
		if path.IsAbs(target) || !filepath.IsLocal(within) {
			return objects.Because(store.ErrNotFound, "this symlink leads out of the volume")
		}
		if within = path.Join("/", within); strings.HasSuffix(target, "/") && within != "/" {
			within += "/"
		}
		if target = x.absolute(within); x.r.URL.RawQuery != "" {
			target += "?" + x.r.URL.RawQuery
		}
	}
	x.w.Header().Set("Location", target)
	return x.status(http.StatusFound)
}

func (b *body) serialize(conditional bool) (objects.Found, error) {
	found, q, err := b.findSource(fromSerialize, b.from)
	if err != nil {
		return found, err
	}
	if err := b.mayTakeValue(); err != nil {
		return found, err
	}
	if len(q) > 0 {
		return found, objects.Invalid("serialize takes a URI with no query")
	}
	b.content.file, err = canonical.FileFor(b.r.Context(), b.Objects, b.by, found, nil)
	if err != nil {
		return found, badSource("serialize", b.from, err)
	}
	if err := b.Objects.CheckACLKept(&found.Attr, &b.dest.Attr); err != nil {
		return found, err
	}
	b.Encoding = canonical.Labels.Encoding
	return b.writeObject(&objects.Write{Content: b.content.asContent(), IfUnchanged: conditional, Defaults: canonical.Labels, Umask: canonical.Umask})
}

func (b *body) deserialize() (objects.Found, error) {
	text, err := b.serialized.Reader()
	if b.source == fromDeserialize {
		found, q, findErr := b.findSource(fromDeserialize, b.from)
		if findErr != nil {
			return found, findErr
		}
		if err := q.allowOnly("deserialize"); err != nil {
			return found, err
		}
		content, pinErr := b.by.Pin(found.Ino)
		if pinErr != nil {
			return found, badSource("deserialize", b.from, pinErr)
		}
		defer content.Close()
		text = objects.ReaderOf(content)
	}
	if err != nil {
		return b.dest, err
	}
	return b.importFrom(text, canonical.Options{Type: b.kind})
}

func (b *body) importFrom(text io.Reader, opts canonical.Options) (objects.Found, error) {
	if err := b.heavy(); err != nil {
		return b.dest, err
	}
	opts.ValueFollows = b.content.file != nil
	opts.By, opts.Dest, opts.Domain, b.Domain = b.by, b.dest, strings.TrimPrefix(b.Domain, conventionalRoot), ""
	var warnings []string
	opts.Warn = func(warning string) { warnings = append(warnings, warning) }
	landed, err := b.inDraft(func(draft *store.Draft) error {
		if _, err := canonical.Import(b.r.Context(), b.Objects, draft, text, opts); err != nil {
			return err
		}
		return b.Objects.CheckCommits()
	})
	if err != nil {
		return landed, err
	}
	for _, warning := range warnings {
		b.w.Header().Add(client.WarningHeader, warning)
		b.Log.Warn("an import did not keep everything", "uri", b.uri, "user", b.by.Name, "what", warning)
	}
	return landed, nil
}
