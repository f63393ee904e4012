package manifest

import "cdmifs/store/internal/pack"

// Span is a run of items: a page, or a single one. Items are numbered from 0 in
// the order of a walk that goes down into each one's children before it goes on.
type Span struct {
	Last  string
	Start int64
	Sum
	// Page is zero for a single item.
	Page pack.ID
}

// End is the number after the span and all beneath it.
func (s *Span) End() int64 { return s.Start + s.Items }

// Each visits in order the items of one manifest, until visit returns false. It
// reads no page, and visits no item, that is not wanted. Items must not be changed.
func (p *Pages) Each(ref Ref, wanted func(Span) bool, visit func(item *Item, number int64) bool) error {
	_, err := p.each(ref, 0, wanted, visit)
	return err
}

func (p *Pages) each(ref Ref, start int64, wanted func(Span) bool, visit func(*Item, int64) bool) (more bool, err error) {
	page, err := p.load(ref)
	more = err == nil
	for i := 0; i < len(page.items) && more; i++ {
		item := &page.items[i]
		span := Span{Last: item.Name, Start: start, Sum: item.sum(page.level)}
		if page.level == 0 {
			more = !wanted(span) || visit(item, start)
		} else if span.Page = item.Children.ID; wanted(span) {
			more, err = p.each(item.Children, start, wanted, visit)
		}
		start = span.End()
	}
	return more, err
}

func (p *Pages) first(ref Ref, wanted func(Span) bool) (found *Item, number int64, err error) {
	err = p.Each(ref, wanted, func(item *Item, at int64) bool {
		found, number = item, at
		return false
	})
	return found, number, err
}

// Find returns the item of a name, or nil.
func (p *Pages) Find(ref Ref, name string) (item *Item, number int64, err error) {
	if item, number, err = p.first(ref, func(s Span) bool { return s.Last >= name }); item == nil || item.Name != name {
		return nil, 0, err
	}
	return item, number, nil
}

// At returns the item of a number, at any depth, or nil. Parent is the number of
// the item whose child it is, or -1.
func (p *Pages) At(ref Ref, number int64) (item *Item, parent int64, err error) {
	for parent = -1; ; {
		within := number - parent - 1
		item, start, err := p.first(ref, func(s Span) bool { return s.End() > within })
		if item == nil || start == within {
			return item, parent, err
		}
		ref, parent = item.Children, parent+1+start
	}
}
