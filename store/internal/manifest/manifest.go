// Package manifest keeps the directories of snapshots. A manifest is an immutable
// ordered map whose pages are chunks, and end at points that the names decide. So
// equal stretches share pages, and a change costs the same in a map of any size.
package manifest

import (
	"fmt"
	"math"
	"unsafe"

	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/lru"
	"cdmifs/store/internal/pack"
	"cdmifs/store/internal/wire"
)

const (
	// pageMark starts a page. No page of a file's map starts so.
	pageMark = 0xff

	flagLinked   = 1
	flagChildren = 2
	flagLabels   = 4
)

// Sum describes a manifest together with all those beneath it.
type Sum struct {
	Items int64
	// Bytes adds the items' sizes, as far as they fit.
	Bytes  int64
	Linked int64
}

func (s *Sum) add(other Sum) {
	s.Items, s.Bytes, s.Linked = s.Items+other.Items, s.Bytes+min(other.Bytes, math.MaxInt64-s.Bytes), s.Linked+other.Linked
}

// Ref names a manifest. That of an empty one is the zero Ref.
type Ref struct {
	ID pack.ID
	Sum
}

// Append encodes the ref.
func (r Ref) Append(record []byte) []byte {
	return wire.AppendCounts(append(record, r.ID[:]...), r.Items, r.Bytes, r.Linked)
}

// ReadRef reads what Append wrote, which is never the zero Ref.
func ReadRef(r *wire.Reader) (ref Ref) {
	const mostItems = 1 << 42
	copy(ref.ID[:], r.Take(len(ref.ID)))
	if ref.Sum = (Sum{int64(r.Uint(mostItems)), r.Count(), int64(r.Uint(mostItems))}); ref.Items == 0 {
		r.Fail()
	}
	return ref
}

// Item is one entry. Above the lowest level it stands for the page that Children
// names, and has the last name in that.
type Item struct {
	Name  string
	Value []byte
	Size  int64
	// Linked means that other items may be the same file.
	Linked           bool
	Children, Labels Ref
}

func (i *Item) sum(level int) Sum {
	sum := i.Children.Sum
	if own := (Sum{Items: 1, Bytes: i.Size}); level == 0 {
		if i.Linked {
			own.Linked = 1
		}
		sum.add(own)
	}
	return sum
}

func (i *Item) append(page []byte) []byte {
	flags := len(page)
	page = wire.AppendBytes(wire.AppendCounts(wire.AppendBytes(append(page, 0), i.Name), i.Size), i.Value)
	if i.Linked {
		page[flags] |= flagLinked
	}
	if i.Children.Items > 0 {
		page[flags] |= flagChildren
		page = i.Children.Append(page)
	}
	if i.Labels.Items > 0 {
		page[flags] |= flagLabels
		page = i.Labels.Append(page)
	}
	return page
}

type page struct {
	level int
	items []Item
	sum   Sum
	bytes int
}

// decodePage keeps chunk.
func decodePage(chunk []byte) (p page, err error) {
	r := wire.NewReader(chunk)
	if r.Byte() != pageMark {
		r.Fail()
	}
	for p.level, p.bytes = int(r.Byte()), len(chunk); r.More(); {
		flags := r.Uint(flagLinked | flagChildren | flagLabels)
		item := Item{Name: string(r.Bytes()), Size: r.Count(), Value: r.Bytes(), Linked: flags&flagLinked != 0}
		if flags&flagChildren != 0 || p.level > 0 {
			item.Children = ReadRef(&r)
		}
		if flags&flagLabels != 0 {
			item.Labels = ReadRef(&r)
		}
		p.items = append(p.items, item)
		p.sum.add(item.sum(p.level))
	}
	return p, r.End()
}

// Chunks is where pages are kept.
type Chunks interface {
	Put(key chunks.Key, chunk []byte) error
	View(key chunks.Key, use func(chunk []byte)) error
}

// Pages reads and writes the pages of all manifests of a volume.
type Pages struct {
	chunks Chunks
	cache  *lru.Cache[pack.ID, page]
}

// NewPages keeps up to cacheBytes of pages decoded.
func NewPages(store Chunks, cacheBytes int64) *Pages {
	weigh := func(p *page) int64 { return int64(200 + 2*p.bytes + cap(p.items)*int(unsafe.Sizeof(Item{}))) }
	return &Pages{store, lru.New[pack.ID](cacheBytes, weigh, nil)}
}

// DropCache frees the memory of decoded pages.
func (p *Pages) DropCache() { p.cache.Clear() }

// load returns a page, which must not be changed.
func (p *Pages) load(ref Ref) (page, error) {
	if ref.Items == 0 {
		return page{}, nil
	}
	item, err := p.cache.Get(ref.ID, func(item *lru.Item[pack.ID, page]) error {
		var own []byte
		err := p.chunks.View(chunks.Key{Kind: pack.Tree, ID: ref.ID}, func(chunk []byte) { own = append(own, chunk...) })
		if err == nil {
			item.Value, err = decodePage(own)
		}
		return err
	})
	if err != nil {
		return page{}, err
	}
	defer p.cache.Release(item)
	if item.Value.sum != ref.Sum {
		return page{}, fmt.Errorf("manifest page %s: %w", ref.ID, wire.ErrCorrupt)
	}
	return item.Value, nil
}
