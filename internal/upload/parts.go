package upload

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

const (
	setField store.FieldName = "upload"
)

// set is the record of an upload.
type set struct {
	Terms
	// Appends means that it began with no range, as a whole value does.
	Appends bool         `json:"Appends,omitzero"`
	Edit    objects.Edit `json:"Edit"`
}

func (s *Service) load(upload store.Ino) (record set, err error) {
	stored, err := s.volume.Field(upload, setField)
	if stored != nil && json.Unmarshal(stored, &record) != nil {
		err = fmt.Errorf("record of upload %d: %w", upload, store.ErrCorrupt)
	}
	return record, err
}

// Part is one request's share of a value.
type Part struct {
	By    store.Claimant
	Place store.Place
	Terms
	// File ends in the part's bytes. It is nil if there are none.
	File *store.File
	// Span is where they go. Without Placed they go after all others, and only its length counts.
	Span   objects.Range
	Placed bool
	Edit   objects.Edit
	// Commit, if set, makes the part durable, with the write that it completes.
	Commit func() error
}

func (p *Part) commit() error {
	if p.Commit == nil {
		return nil
	}
	return p.Commit()
}

// Finish makes the write that a complete set stands for. The content is nil if no part had any.
type Finish func(*objects.Content, *objects.Edit) error

// Parts are named so that the one that starts last comes first.
func partName(span objects.Range) string {
	return fmt.Sprintf("%016x %x", math.MaxInt64-span.Off, span.End)
}

func partSpan(name string) (span objects.Range) {
	_, _ = fmt.Sscanf(name, "%x %x", &span.Off, &span.End) // only partName makes them
	span.Off = math.MaxInt64 - span.Off
	return span
}

// lastBefore returns the last part that starts before an offset, or the zero Range.
func (s *Service) lastBefore(upload store.Ino, off int64) (objects.Range, error) {
	found, err := s.volume.EntriesByName(upload, fmt.Sprintf("%016x", math.MaxInt64-off+1), 1)
	if len(found) == 0 {
		return objects.Range{}, err
	}
	return partSpan(found[0].Name), err
}

// Add keeps a part. If that completes its set, it calls finish and reports true.
// After an error the same part can be added again.
func (s *Service) Add(ctx context.Context, p *Part, finish Finish) (complete bool, err error) {
	k := keyOf(p.By, p.Place, p.ID)
	defer s.lock(k.name)()
	shelf, upload, err := s.open(k)
	if err != nil {
		return false, err
	}
	isFirst := upload.Ino == 0
	if isFirst {
		finished, err := s.finished(k, p.Place)
		if err != nil {
			return false, err
		}
		if finished != 0 && p.ID != "" {
			if err := s.checkRepeated(finished, p); err != nil {
				return true, err
			}
			return true, p.commit()
		}
		shelf, upload, err = s.begin(k, store.TypeDir, p.Kept)
		if err != nil {
			return false, err
		}
	}
	record, err := s.keep(&upload, p)
	if err != nil && isFirst { // A refused first part begins nothing.
		return false, errors.Join(err, s.remove(shelf.Ino, k.name, &upload))
	}
	if err != nil {
		return false, err
	}
	complete, err = s.isComplete(ctx, upload.Ino, &record, p)
	if err == nil && complete {
		err = s.compose(ctx, upload.Ino, &record, finish)
	}
	if err == nil && !complete {
		err = p.commit()
	}
	switch {
	case err != nil:
		return false, errors.Join(err, s.takeBack(upload.Ino, p))
	case !complete:
		return false, nil
	case record.Kept:
		err = s.remove(shelf.Ino, k.name, &upload)
	case p.ID == "" && p.File != nil:
		return true, s.conclude(shelf.Ino, k.name, &upload, p)
	default:
		err = s.retire(shelf.Ino, k.name, upload.Ino, p.Place)
	}
	if err != nil {
		return true, err
	}
	return true, p.commit()
}

// takeBack removes a part that has no range, which would be appended twice if it were sent again.
func (s *Service) takeBack(upload store.Ino, p *Part) error {
	if p.File == nil || p.Placed {
		return nil
	}
	return s.keeper.Unlink(upload, partName(p.Span))
}

// conclude ends an upload that has no ID. If the commit fails, the upload is open again: otherwise its last part,
// sent again, would pass for a whole value.
func (s *Service) conclude(shelf store.Ino, name string, upload *store.Attr, last *Part) error {
	finished, err := s.shelf(finishedShelf)
	if err == nil {
		err = s.keeper.Rename(shelf, name, finished.Ino, name, 0)
	}
	if err != nil {
		return errors.Join(err, s.takeBack(upload.Ino, last))
	}
	if err := last.commit(); err != nil {
		return errors.Join(err, s.takeBack(upload.Ino, last), s.keeper.Rename(finished.Ino, name, shelf, name, 0))
	}
	_ = s.remove(finished.Ino, name, upload) // The write is durable, and what stays here expires.
	return nil
}

// keep checks a part against its set, and adds it.
func (s *Service) keep(upload *store.Attr, p *Part) (set, error) {
	record, err := s.load(upload.Ino)
	if err != nil {
		return record, err
	}
	if err := record.agree(&p.Terms); err != nil {
		return record, err
	}
	count := upload.Entries
	if p.File != nil {
		isNew, err := s.fit(upload.Ino, p)
		if err != nil {
			return record, err
		} else if record.Appends = record.Appends || (count == 0 && !p.Placed); isNew {
			count++
		}
	}
	if count > cmp.Or(record.Count, MaxParts) {
		return record, objects.Invalid("this upload may have %d parts, and would have %d", cmp.Or(record.Count, MaxParts), count)
	}
	mergeEdit(&record.Edit, &p.Edit)
	stored := cdmi.Encode(&record)
	if len(stored) > store.MaxField {
		return record, objects.Because(store.ErrAttrTooLarge, "the metadata of a partial upload may have %d bytes", store.MaxField)
	}
	if _, err = s.keeper.Revise(upload.Ino, &store.Revision{Fields: map[store.FieldName][]byte{setField: stored}}); err == nil && p.File != nil {
		_, err = s.keeper.LinkOver(p.File.Ino(), upload.Ino, partName(p.Span))
	}
	return record, err
}

// fit finds a part its place, and reports whether it is more than a retry.
func (s *Service) fit(upload store.Ino, p *Part) (isNew bool, err error) {
	if !p.Placed {
		last, err := s.lastBefore(upload, math.MaxInt64)
		if last.End > store.MaxFileSize-p.Span.Length() {
			err = store.ErrFileTooLarge
		}
		p.Span = objects.Range{Off: last.End, End: last.End + p.Span.Length()}
		return true, err
	}
	other, err := s.lastBefore(upload, p.Span.End)
	if other != p.Span && other.End > p.Span.Off {
		err = objects.Invalid("the range %s overlaps the part %s; a part is sent again only with the very same range",
			objects.Span(p.Span.Off, p.Span.End), objects.Span(other.Off, other.End))
	}
	return other != p.Span, err
}

func mergeEdit(into, next *objects.Edit) {
	into.Mimetype, into.Encoding = cmp.Or(next.Mimetype, into.Mimetype), cmp.Or(next.Encoding, into.Encoding)
	if into.Domain = cmp.Or(next.Domain, into.Domain); into.Extra == nil {
		into.Extra = cdmi.Metadata{}
	}
	maps.Copy(into.Extra, next.Extra)
	if next.Names == nil {
		if next.Items != nil {
			into.Items, into.Names = next.Items, nil
		}
		return
	}
	if into.Items == nil || into.Names != nil {
		into.Names = slices.Compact(slices.Sorted(slices.Values(append(into.Names, next.Names...))))
	}
	if into.Items == nil {
		into.Items = cdmi.Metadata{}
	}
	for _, name := range next.Names {
		if into.Items[name] = next.Items[name]; next.Items[name] == nil {
			delete(into.Items, name)
		}
	}
}

func (s *Service) isComplete(ctx context.Context, upload store.Ino, record *set, p *Part) (bool, error) {
	if p.ID == "" {
		return p.Last, nil
	} else if record.Range.End == 0 {
		attr, err := s.volume.Attr(upload)
		return record.Count > 0 && attr.Entries == record.Count, err
	}
	// The walk goes down from the end of the range, and stops at the first gap.
	covered, errGap := record.Range.End, errors.New("gap")
	err := s.volume.EachEntry(ctx, upload, 64, func(e store.Entry) error {
		span := partSpan(e.Name)
		if span.End < covered {
			return errGap
		}
		covered = min(covered, span.Off)
		return nil
	})
	if errors.Is(err, errGap) {
		err = nil
	}
	return covered <= record.Range.Off && err == nil, err
}

// withPart lends the bytes of a part.
func (s *Service) withPart(ino store.Ino, use func(*store.Pinned) error) error {
	content, err := s.keeper.Pin(ino)
	if err != nil {
		return err
	}
	defer content.Close()
	return use(content)
}

// compose joins the parts, and so cuts anew at their seams.
func (s *Service) compose(ctx context.Context, upload store.Ino, record *set, finish Finish) error {
	parts, err := s.volume.EntriesByName(upload, "", MaxParts)
	replaces := record.Appends
	if record.Replace != nil {
		replaces = *record.Replace
	}
	if err != nil {
		return err
	} else if len(parts) == 0 && !replaces {
		return finish(nil, &record.Edit)
	}
	content := new(objects.Content)
	if content.File, err = s.keeper.Scratch(); err != nil {
		return err
	}
	defer content.File.Close()
	for _, e := range slices.Backward(parts) {
		span := partSpan(e.Name)
		if err := s.withPart(e.Ino, func(part *store.Pinned) error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return content.File.Share(part, part.Size-span.Length(), span.Off, span.Length())
		}); err != nil {
			return err
		}
		if last := len(content.Patches) - 1; last >= 0 && content.Patches[last].End == span.Off {
			content.Patches[last].End = span.End
		} else if !replaces {
			content.Patches = append(content.Patches, span)
		}
	}
	return finish(content, &record.Edit)
}
