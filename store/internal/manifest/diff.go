package manifest

import (
	"bytes"
	"math"

	"cdmifs/store/internal/pack"
)

// cursor holds what is left of one manifest: the rest of each page down to the next item.
type cursor []page

func (c *cursor) head() (item *Item, level int) {
	for len(*c) > 0 {
		if top := (*c)[len(*c)-1]; len(top.items) > 0 {
			return &top.items[0], top.level
		}
		*c = (*c)[:len(*c)-1]
	}
	return nil, 0
}

func (c cursor) skip() { c[len(c)-1].items = c[len(c)-1].items[1:] }

func (p *Pages) enter(c *cursor, ref Ref) error {
	next, err := p.load(ref)
	c.skip()
	*c = append(*c, next)
	return err
}

func start(ref Ref) cursor { return cursor{{level: math.MaxInt, items: []Item{{Children: ref}}}} }

// Diff visits in order the items that differ between two manifests; one of the two is
// nil for a name that only the other has. It reads next to none of the pages that they
// share. Entered, if given, hears of each page of after that it reads.
func (p *Pages) Diff(before, after Ref, entered func(pack.ID) error, visit func(old, next *Item) error) (err error) {
	for a, b := start(before), start(after); err == nil; {
		old, oldLevel := a.head()
		next, nextLevel := b.head()
		switch {
		case old == nil && next == nil:
			return nil
		case oldLevel > 0 && nextLevel > 0 && old.Children == next.Children:
			a.skip()
			b.skip()
		case oldLevel > nextLevel:
			err = p.enter(&a, old.Children)
		case nextLevel > 0:
			if err = p.enter(&b, next.Children); err == nil && entered != nil && next.Children.Items > 0 {
				err = entered(next.Children.ID)
			}
		case next == nil || (old != nil && old.Name < next.Name):
			a.skip()
			err = visit(old, nil)
		case old == nil || old.Name > next.Name:
			b.skip()
			err = visit(nil, next)
		default:
			a.skip()
			if b.skip(); old.Children != next.Children || old.Labels != next.Labels || !bytes.Equal(old.Value, next.Value) {
				err = visit(old, next)
			}
		}
	}
	return err
}
