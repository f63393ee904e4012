// Package content turns writes into chunks. Whatever their sizes and order, the
// same bytes end as the same chunks: a change is cut again from the last cut
// before it until the new cuts meet the old ones, and no further.
package content

import (
	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/cut"
	"cdmifs/store/internal/filemap"
	"cdmifs/store/internal/pack"
)

// Engine stores and reads the content of all files of a volume.
type Engine struct {
	cutter  *cut.Cutter
	chunks  *chunks.Store
	pages   *filemap.Pages
	helpers chan struct{} // one token for each goroutine that hashes
}

// New returns an engine that hashes on up to so many more goroutines.
func New(cutter *cut.Cutter, store *chunks.Store, pages *filemap.Pages, helpers int) *Engine {
	return &Engine{cutter, store, pages, make(chan struct{}, helpers)}
}

// ReadAt fills p with the stored bytes at off. Holes read as zeros.
func (e *Engine) ReadAt(m filemap.Map, p []byte, off int64) error {
	filled, end := off, off+int64(len(p))
	var readErr error
	err := e.pages.Extents(m, off, end, func(x filemap.Extent) bool {
		x = x.Clip(off, end)
		clear(p[filled-off : x.Off-off])
		filled = x.End()
		readErr = e.chunks.ReadAt(x.ID, p[x.Off-off:filled-off], int(x.Skip))
		return readErr == nil
	})
	if err != nil {
		return err
	}
	clear(p[filled-off:])
	return readErr
}

// Prefetch brings the chunks that start between lo and hi into the cache,
// checked. It stops at the first fault, which the read itself will report.
func (e *Engine) Prefetch(m filemap.Map, lo, hi int64) {
	_ = e.pages.Extents(m, lo, hi, func(x filemap.Extent) bool {
		return x.Off < lo || e.chunks.Prefetch(x.ID) == nil
	})
}

// Stage brings near the packed bytes from lo to hi. It looks up only some chunks: the others mostly lie between them.
func (e *Engine) Stage(m filemap.Map, lo, hi int64) {
	const every = 256 << 10
	stager := e.chunks.NewStager()
	_ = e.pages.Extents(m, lo, hi, func(x filemap.Extent) bool { // the read itself reports any fault
		if x.End() <= lo && x.End() < hi {
			return true
		}
		lo = x.Off + every
		return stager.Add(chunks.Key{Kind: pack.Data, ID: x.ID}) == nil
	})
	_ = stager.Flush()
}

// Share returns the extents of m between lo and hi, moved by shift, for use in
// another place. It stops early, at the offset returned, after most extents.
func (e *Engine) Share(m filemap.Map, lo, hi, shift int64, most int) (extents []filemap.Extent, end int64, err error) {
	end = hi
	err = e.pages.Extents(m, lo, hi, func(x filemap.Extent) bool {
		if len(extents) == most {
			end = x.Off
			return false
		}
		e.chunks.Keep(chunks.Key{Kind: pack.Data, ID: x.ID})
		x = x.Clip(lo, hi)
		x.Off += shift
		extents = append(extents, x)
		return true
	})
	return extents, end, err
}
