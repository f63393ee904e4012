package store

import (
	"context"
	"errors"
	"fmt"
)

// MaxDepth bounds how far a walk goes down. It is twice what a path of one-letter names can reach.
const MaxDepth = mostSnapshotDepth

// EachEntry visits the entries of a directory in order of name, while they may be changed.
// Depth is how far a walk has gone down. It checks no permission.
func (v *Volume) EachEntry(ctx context.Context, dir Ino, depth int, visit func(Entry) error) error {
	return v.EachEntryFrom(ctx, dir, "", depth, visit)
}

// EachEntryFrom is EachEntry for the names that are not below from.
func (v *Volume) EachEntryFrom(ctx context.Context, dir Ino, from string, depth int, visit func(Entry) error) error {
	if from != "" {
		e, err := v.entry(link{dir, from})
		if err == nil && e.Ino != 0 {
			err = visit(e)
		}
		if err != nil {
			return err
		}
	}
	return v.EachEntryAfter(ctx, dir, from, depth, visit)
}

// EachEntryAfter is EachEntry for the names above after, which need be no name itself.
func (v *Volume) EachEntryAfter(ctx context.Context, dir Ino, after string, depth int, visit func(Entry) error) error {
	if depth >= MaxDepth {
		return fmt.Errorf("%w: the tree is more than %d directories deep", ErrNameTooLong, MaxDepth)
	}
	return v.eachPage(ctx, dir, after, max(8, 256>>(depth/16)), v.Expect, visit) // every directory above holds a page too
}

// EachName is EachEntry for a caller who needs no attributes.
func (v *Volume) EachName(ctx context.Context, dir Ino, visit func(Entry) error) error {
	return v.eachPage(ctx, dir, "", 1024, func([]Entry) {}, visit)
}

func (v *Volume) eachPage(ctx context.Context, dir Ino, after string, limit int, prepare func([]Entry), visit func(Entry) error) error {
	for {
		page, err := v.EntriesByName(dir, after, limit)
		prepare(page)
		for i := 0; i < len(page) && err == nil; i++ {
			if after, err = page[i].Name, ctx.Err(); err == nil {
				err = visit(page[i])
			}
		}
		if err != nil || len(page) < limit {
			return err
		}
	}
}

// Walk visits all that is listed beneath dir, each directory before its entries. It checks no permission.
func (v *Volume) Walk(ctx context.Context, dir Ino, visit func(dir Ino, e Entry) error) error {
	var walk func(dir Ino, depth int) error
	walk = func(dir Ino, depth int) error {
		return v.EachEntry(ctx, dir, depth, func(e Entry) error {
			if err := visit(dir, e); err != nil || !e.Type.IsDir() {
				return err
			}
			return walk(e.Ino, depth+1)
		})
	}
	return walk(dir, 0)
}

// within puts the name of an entry before the path in an error from it or beneath it.
func within(name string, err error) error {
	switch deeper := err.(type) { //nolint:errorlint // only an unwrapped one is still on its way up
	case nil:
		return nil
	case *entryError:
		if len(deeper.path) < MaxTarget {
			deeper.path = name + "/" + deeper.path
		}
		return deeper
	}
	return &entryError{name, err}
}

type entryError struct {
	path  string
	cause error
}

func (e *entryError) Error() string { return fmt.Sprintf("%q: %v", e.path, e.cause) }
func (e *entryError) Unwrap() error { return e.cause }

// Outlasted says, after a walk, whether its top is still there. If it is not, the walk took all that it had yet to visit for deleted.
func (v *Volume) Outlasted(top Ino) error {
	attr, err := v.Attr(top)
	if errors.Is(err, ErrStale) || v.snapshots.deleted(top) || (attr.Mode.IsDir() && attr.Links == 0) {
		return fmt.Errorf("%w: it was deleted while it was read", ErrChanged)
	}
	return err
}
