package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/kv"
)

// CheckOptions say how a volume is checked.
type CheckOptions struct {
	// ReadData also reads every chunk and compares it with its hash.
	ReadData bool
	Progress func(Progress)
	Report   func(Problem)
}

// Problem is one finding.
type Problem struct {
	// Path counts from the volume's root. It is empty if no file is hit.
	Path   string
	Detail string
}

// Checked is what a check covered and found.
type Checked struct {
	Files       int64
	Directories int64
	Chunks      int64
	BytesRead   int64
	Problems    int64
}

// checker is one check of one commit.
type checker struct {
	*Volume
	CheckOptions
	view   kv.Reader
	result Checked
	found  usage
	// What the inodes say that the other keys add up to.
	entries, listed, extraLinks, xattrNames, orphans, values, enlisted, events int64
	// weakened counts the uses of chunks that are damaged and still readable.
	weakened int64
}

// Check verifies that the tree is consistent and that every file's data is
// there. It records the damage that it finds, so that the next copy of the same
// data heals it. So the volume must be writable, and nothing else may use it.
func (v *Volume) Check(ctx context.Context, opts CheckOptions) (Checked, error) {
	c := checker{Volume: v, CheckOptions: opts}
	err := c.run(ctx)
	if errors.Is(err, ErrCorrupt) {
		c.report("", "the check cannot go on: %v", err)
		err = nil
	}
	c.result.Files, c.result.Directories = c.found.files, c.found.dirs
	return c.result, err
}

func (c *checker) report(path, format string, args ...any) {
	if c.result.Problems++; c.Report != nil {
		c.Report(Problem{path, fmt.Sprintf(format, args...)})
	}
}

func (c *checker) run(ctx context.Context) (err error) {
	if err := cmp.Or(c.writable(), c.Sync(), c.meta.Verify()); err != nil {
		return err
	}
	c.chunks.DropCache()
	c.result.BytesRead, err = c.chunks.Verify(ctx, chunks.VerifyConfig{
		ReadData: c.ReadData, Memory: c.budget.collector, Commit: c.commit, View: c.meta.View,
		Progress: reporter(c.Progress), Report: func(detail string) { c.report("", "%s", detail) },
	})
	if err != nil {
		return err
	}
	c.result.Chunks = c.chunks.Counts().DataChunks

	view, err := c.meta.View()
	if err != nil {
		return err
	}
	defer view.Close()
	c.view = view
	sums, err := loadTotals(view)
	if err != nil {
		return err
	}
	c.events = int64(sums.nextEvent - sums.firstEvent)
	err = eachInode(ctx, view, func(i *inode, damage error) error {
		c.found.replace(usage{}, i.usage())
		reporter(c.Progress)("checking files", c.found.inodes, sums.inodes)
		if damage != nil {
			c.report("", "%v", damage)
			return nil
		}
		if i.Ino >= sums.inoCeiling {
			c.report(describe(view, i), "its inode number %d would be used again", i.Ino)
		}
		return errors.Join(c.checkLinks(i), c.checkContent(i))
	})
	if err != nil {
		return err
	}
	if c.found != sums.usage {
		c.report("", "the tree holds %+v, but its totals say %+v", c.found, sums.usage)
	}
	if c.weakened > 0 {
		c.report("", "%d chunks in use are still readable but partly damaged; run `cdmifs gc` to rewrite them", c.weakened)
	}
	return c.checkKeyCounts(ctx)
}

// checkContent names a damaged file once under each of its paths.
func (c *checker) checkContent(i *inode) error {
	var bad int64
	var first error
	err := c.pages.Walk(i.content, func(key chunks.Key, length int64) (enter bool, err error) {
		if err = c.checkChunk(key, length); errors.Is(err, ErrCorrupt) {
			bad, first = bad+1, cmp.Or(first, err)
			return false, nil
		}
		return true, err
	})
	if errors.Is(err, ErrCorrupt) {
		bad, first, err = bad+1, cmp.Or(first, err), nil
	}
	if err != nil || bad == 0 {
		return err
	}
	return eachLink(c.view, i, func(at link) bool {
		path, _ := pathOf(c.view, at)
		c.report(path, "%d of its chunks cannot be read; the first: %v", bad, first)
		return true
	})
}

func (c *checker) checkChunk(key chunks.Key, length int64) error {
	entry, found, err := c.chunks.Lookup(key)
	switch {
	case err != nil:
		return err
	case !found || int64(entry.Length) < length:
		return fmt.Errorf("chunk %s: %w: the index lacks it", key.ID, ErrCorrupt)
	case !entry.Damaged:
		return nil
	}
	if err = c.chunks.View(key, func([]byte) {}); err == nil {
		c.weakened++
	}
	return err
}
