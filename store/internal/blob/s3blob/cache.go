package s3blob

import (
	"container/list"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"cdmifs/store/internal/blob"
	"cdmifs/store/internal/buffers"
	"cdmifs/store/internal/space"
)

const (
	blockSize = 1 << 20
	// A request fetches a run of up to so many blocks.
	mostRun, mostFetches = 8, 16
	// leftFree is the room on the disk into which the cache does not grow.
	leftFree = 512 << 20
)

type blockKey struct {
	id    blob.ID
	index int64
}

// block is a part of a blob, in a slot of the cache's file. Its length and err are set once ready is closed.
type block struct {
	blockKey
	slot, length int64
	ready        chan struct{}
	err          error
	pins         int
	idle         *list.Element
}

// cache has no name on the disk, so nothing is left of it after a crash.
type cache struct {
	store    *Store
	fetching chan struct{}

	mu     sync.Mutex
	file   *os.File
	blocks map[blockKey]*block
	idle   list.List // the one used longest ago comes first
	free   []int64
	slots  int64
}

func newCache(s *Store) *cache {
	return &cache{store: s, fetching: make(chan struct{}, mostFetches), blocks: map[blockKey]*block{}}
}

func (c *cache) close() error {
	if c.file == nil {
		return nil
	}
	return c.file.Close()
}

// grow is false if the cache or the disk is full, or takes no writes.
func (c *cache) grow() bool {
	if (c.slots+1)*blockSize > c.store.CacheBytes {
		return false
	} else if disk, _ := space.Stat(c.store.SpoolDir); disk.Free < leftFree+mostRun*mostFetches*blockSize {
		return false
	}
	if c.file == nil {
		if c.file, _ = os.OpenFile(c.store.SpoolDir, os.O_RDWR|unix.O_TMPFILE, 0o600); c.file == nil {
			if c.file, _ = os.CreateTemp(c.store.SpoolDir, "cache"); c.file == nil {
				return false
			}
			_ = os.Remove(c.file.Name()) // it was just made
		}
	}
	c.free, c.slots = append(c.free, c.slots), c.slots+1
	return true
}

// add returns a pinned block that is yet to be fetched, or nil if there is no slot.
func (c *cache) add(key blockKey) *block {
	if len(c.free) == 0 && !c.grow() && c.idle.Len() > 0 {
		oldest, _ := c.idle.Front().Value.(*block)
		c.drop(oldest)
	}
	if len(c.free) == 0 {
		return nil
	}
	b := &block{blockKey: key, slot: c.free[len(c.free)-1], ready: make(chan struct{}), pins: 1}
	c.blocks[key], c.free = b, c.free[:len(c.free)-1]
	return b
}

func (c *cache) pin(b *block) {
	if b.pins++; b.idle != nil {
		c.idle.Remove(b.idle)
		b.idle = nil
	}
}

func (c *cache) unpin(b *block) {
	if b.pins--; b.pins == 0 && c.blocks[b.blockKey] == b {
		b.idle = c.idle.PushBack(b)
	} else if b.pins == 0 {
		c.free = append(c.free, b.slot)
	}
}

func (c *cache) drop(b *block) {
	if c.pin(b); c.blocks[b.blockKey] == b {
		delete(c.blocks, b.blockKey)
	}
	c.unpin(b)
}

func (c *cache) forget(id blob.ID, off, end int64) {
	c.store.sizes.Forget(id)
	c.mu.Lock()
	defer c.mu.Unlock()
	for index := off / blockSize; index*blockSize < end; index++ {
		if b := c.blocks[blockKey{id, index}]; b != nil {
			c.drop(b)
		}
	}
}

// want begins to fetch what a range lacks, and returns its blocks pinned. They stop early if slots run out.
func (c *cache) want(id blob.ID, off, end int64) (blocks []*block) {
	var run []*block
	start := func() {
		if fetched := run; len(run) > 0 {
			c.store.running.Go(func() { c.fetch(fetched) })
		}
		run = nil
	}
	defer start()
	for index := off / blockSize; index*blockSize < end; index++ {
		b := c.blocks[blockKey{id, index}]
		if b != nil || len(run) == mostRun {
			start()
		}
		if b == nil {
			if b = c.add(blockKey{id, index}); b == nil {
				break
			}
			run = append(run, b)
		}
		c.pin(b)
		blocks = append(blocks, b)
	}
	return blocks
}

func (c *cache) release(blocks []*block) {
	for _, b := range blocks {
		c.unpin(b)
	}
}

// fetch lets readers have each block as it comes.
func (c *cache) fetch(run []*block) {
	c.fetching <- struct{}{}
	defer func() { <-c.fetching }()
	finish := func(err error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if run[0].err = err; err != nil {
			c.drop(run[0])
		}
		close(run[0].ready)
		c.unpin(run[0])
		run = run[1:]
	}
	buf := buffers.Get(blockSize / 4)
	defer buf.Release()
	first := run[0].blockKey
	err := c.store.Bucket.Stream(nameOf(first.id), first.index*blockSize, int64(len(run))*blockSize, func(body io.Reader, size int64) error {
		if c.store.knownSize(first.id, size); len(run) == 0 {
			return nil
		} else if _, err := io.CopyN(io.Discard, body, min(size, run[0].index*blockSize)-first.index*blockSize); err != nil { // it came in an earlier attempt
			return err
		}
		for len(run) > 0 && run[0].index*blockSize < size {
			b, unwritten := run[0], error(nil)
			b.length = min(blockSize, size-b.index*blockSize)
			for done := int64(0); done < b.length; done += blockSize / 4 {
				part := buf.B[:min(blockSize/4, b.length-done)]
				if _, err := io.ReadFull(body, part); err != nil {
					return err
				} else if _, err := c.file.WriteAt(part, b.slot*blockSize+done); err != nil {
					unwritten = errUncached
				}
			}
			finish(unwritten)
		}
		return nil
	})
	if err == nil {
		err = fs.ErrNotExist
	}
	for len(run) > 0 {
		finish(err)
	}
}

var errUncached = errors.New("the cache has no room")

func (c *cache) stage(id blob.ID, off, end int64) (err error) {
	c.mu.Lock()
	blocks := c.want(id, off, end)
	c.mu.Unlock()
	for _, b := range blocks {
		<-b.ready
		err = errors.Join(err, b.err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.release(blocks); len(blocks) == 0 {
		return errUncached
	}
	return err
}

// read goes straight to the bucket if the cache cannot help.
func (c *cache) read(id blob.ID, p []byte, off int64) error {
	end, size := off+int64(len(p)), c.store.knownSize(id, 0)
	c.mu.Lock()
	blocks := c.want(id, off, end)
	// Small files that were stored together are mostly read together.
	if last := (end - 1) / blockSize; c.blocks[blockKey{id, last - 1}] != nil && size <= blob.MaxSize {
		for next := last + 1; next <= last+mostRun/2 && next*blockSize < size; next++ {
			if c.blocks[blockKey{id, next}] == nil {
				c.release(c.want(id, next*blockSize, min(size, (next+mostRun/2)*blockSize)))
				break
			}
		}
	}
	c.mu.Unlock()
	err := c.copyOut(blocks, p, off)
	c.mu.Lock()
	c.release(blocks)
	if c.mu.Unlock(); errors.Is(err, errUncached) {
		_, err = readRange(c.store.Bucket, id, p, off, len(p))
	}
	return err
}

func (c *cache) copyOut(blocks []*block, p []byte, off int64) error {
	for _, b := range blocks {
		<-b.ready
		part := p[:min(int64(len(p)), blockSize-off%blockSize)]
		if b.err != nil {
			return b.err
		} else if off%blockSize+int64(len(part)) > b.length {
			c.forget(b.id, off, off+1) // a whole copy may be put in its place
			return fs.ErrNotExist
		} else if _, err := c.file.ReadAt(part, b.slot*blockSize+off%blockSize); err != nil {
			return errUncached
		}
		p, off = p[len(part):], off+int64(len(part))
	}
	if len(p) > 0 {
		return errUncached
	}
	return nil
}
