package manifest

import (
	"crypto/sha256"
	"encoding/binary"
	"math/bits"

	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/pack"
)

// mostPageBytes ends a page whose names do not.
const mostPageBytes = 32 << 10

// rank is the number of levels at which a page ends after a name. Pages have 16 items on average.
func rank(name string) int {
	hash := sha256.Sum256([]byte(name))
	return bits.LeadingZeros32(binary.BigEndian.Uint32(hash[:])) / 4
}

// Builder makes one manifest. The same items give the same pages, whether they are added or patched in.
type Builder struct {
	pages *Pages
	// admit is asked before so many bytes are stored.
	admit  func(bytes int64) error
	levels []openPage
}

type openPage struct {
	encoded []byte
	last    string
	sum     Sum
}

// NewBuilder returns a builder that asks admit before it stores a page.
func (p *Pages) NewBuilder(admit func(bytes int64) error) *Builder {
	return &Builder{pages: p, admit: admit}
}

// Add appends an item, whose name is above all before it.
func (b *Builder) Add(item *Item) error { return b.add(0, item) }

func (b *Builder) add(level int, item *Item) error {
	for len(b.levels) <= level {
		b.levels = append(b.levels, openPage{})
	}
	open := &b.levels[level]
	if len(open.encoded) == 0 {
		open.encoded = append(open.encoded, pageMark, byte(level))
	}
	open.encoded, open.last = item.append(open.encoded), item.Name
	if open.sum.add(item.sum(level)); rank(item.Name) <= level && len(open.encoded) < mostPageBytes {
		return nil
	}
	closed, err := b.close(level)
	if err != nil {
		return err
	}
	return b.add(level+1, &closed)
}

func (b *Builder) close(level int) (Item, error) {
	open := b.levels[level]
	b.levels[level] = openPage{encoded: open.encoded[:0]}
	item := Item{Name: open.last, Children: Ref{pack.Hash(open.encoded), open.sum}}
	if err := b.admit(int64(len(open.encoded))); err != nil {
		return item, err
	}
	return item, b.pages.chunks.Put(chunks.Key{Kind: pack.Tree, ID: item.Children.ID}, open.encoded)
}

// Finish returns the manifest.
func (b *Builder) Finish() (Ref, error) {
	for level := 0; level < len(b.levels); level++ {
		if len(b.levels[level].encoded) == 0 {
			continue
		}
		if level > 0 && level == len(b.levels)-1 {
			if top, err := decodePage(b.levels[level].encoded); err == nil && len(top.items) == 1 {
				return b.pages.lowestOnly(top.items[0].Children)
			}
		}
		closed, err := b.close(level)
		if err != nil || level == len(b.levels)-1 {
			return closed.Children, err
		}
		if err := b.add(level+1, &closed); err != nil {
			return Ref{}, err
		}
	}
	return Ref{}, nil
}

// lowestOnly passes over the pages at the top that hold just one other.
func (p *Pages) lowestOnly(ref Ref) (Ref, error) {
	for {
		top, err := p.load(ref)
		if err != nil || top.level == 0 || len(top.items) > 1 {
			return ref, err
		}
		ref = top.items[0].Children
	}
}

// Edits are changes to a manifest, in order of name.
type Edits interface {
	// Peek returns the name of the next, or "" after the last.
	Peek() string
	// Take returns the item that this name has now, or nil, and goes on to the next.
	Take() (*Item, error)
}

// Patch adds all that old holds, with edits. It reads only the pages that they touch, and the last ones.
func (b *Builder) Patch(old Ref, edits Edits) error {
	err := b.patch(old, edits)
	for err == nil && edits.Peek() != "" {
		err = b.take(edits)
	}
	return err
}

func (b *Builder) take(edits Edits) error {
	item, err := edits.Take()
	if err != nil || item == nil {
		return err
	}
	return b.Add(item)
}

func (b *Builder) patch(ref Ref, edits Edits) error {
	old, err := b.pages.load(ref)
	for i := 0; i < len(old.items) && err == nil; i++ {
		item := &old.items[i]
		switch untouched := edits.Peek() == "" || edits.Peek() > item.Name; {
		case untouched && rank(item.Name) >= old.level && b.closedBelow(old.level):
			err = b.add(old.level, item)
		case old.level > 0:
			err = b.patch(item.Children, edits)
		case edits.Peek() == item.Name:
			err = b.take(edits)
		default: // a new name comes before this one
			err, i = b.take(edits), i-1
		}
	}
	return err
}

func (b *Builder) closedBelow(level int) bool {
	for _, open := range b.levels[:min(level, len(b.levels))] {
		if len(open.encoded) > 0 {
			return false
		}
	}
	return true
}
