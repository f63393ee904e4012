package content

import (
	"sync"

	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/filemap"
	"cdmifs/store/internal/pack"
)

// batchBytes is enough work to be worth handing to another core.
const batchBytes = 512 << 10

type cutChunk struct {
	off   int64
	data  []byte
	probe chunks.Probe
}

// batch is a run of chunks that one goroutine hashes and looks up.
type batch struct {
	chunks []cutChunk
	bytes  int
	done   sync.WaitGroup
	err    error
}

func (b *batch) probe(e *Engine) {
	for i := 0; i < len(b.chunks) && b.err == nil; i++ {
		c := &b.chunks[i]
		c.probe, b.err = e.chunks.Probe(chunks.Key{Kind: pack.Data, ID: pack.Hash(c.data)})
	}
}

// hasher hashes chunks while more are being cut, and stores them in order.
type hasher struct {
	started []*batch
	filling batch
	count   int
}

func (h *hasher) add(e *Engine, off int64, data []byte) {
	h.count++
	h.filling.chunks = append(h.filling.chunks, cutChunk{off: off, data: data})
	if h.filling.bytes += len(data); h.filling.bytes < batchBytes {
		return
	}
	b := &batch{chunks: h.filling.chunks}
	h.started, h.filling = append(h.started, b), batch{chunks: make([]cutChunk, 0, 2*len(b.chunks))}
	select {
	case e.helpers <- struct{}{}:
		b.done.Go(func() {
			b.probe(e)
			<-e.helpers
		})
	default:
		b.probe(e)
	}
}

// finish stores the chunks that are new, and returns the extents of all.
func (h *hasher) finish(e *Engine) ([]filemap.Extent, error) {
	defer h.abandon()
	h.filling.probe(e)
	extents := make([]filemap.Extent, 0, h.count)
	for i := range len(h.started) + 1 {
		b := &h.filling
		if i < len(h.started) {
			b = h.started[i]
		}
		if b.done.Wait(); b.err != nil {
			return nil, b.err
		}
		for _, c := range b.chunks {
			if err := e.chunks.Add(c.probe, c.data); err != nil {
				return nil, err
			}
			extents = append(extents, filemap.Extent{Off: c.off, Length: uint32(len(c.data)), ID: c.probe.ID})
		}
	}
	return extents, nil
}

// abandon waits until no goroutine reads the chunks' bytes, and forgets them.
func (h *hasher) abandon() {
	for _, b := range h.started {
		b.done.Wait()
	}
	*h = hasher{}
}
