package store

import (
	"cmp"
	"context"
	"errors"
	"strconv"
)

// DraftTop is the name in a draft's directory under which its file or tree is built.
const DraftTop = "top"

// Draft is a tree that nobody else can reach. It goes at Discard, and after a crash.
type Draft struct {
	// Actor builds it, with the rights of the user who began it.
	Actor
	// Dir bestows a group and an ACL as the destination would. Its fields are the builder's to use.
	Dir  Ino
	user Actor
	// owed means that a merge of it has begun and has not ended.
	owed bool
}

// NewDraft begins a tree that is meant for the directory dest.
func (a Actor) NewDraft(dest Ino) (*Draft, error) {
	v, spec := a.v, Spec{Mode: TypeDir | ownerMask}
	var like inode
	if _, err := a.inspect(dest, func(i *inode) error { like = *i; return nil }); err != nil {
		return nil, err
	}
	ino, err := a.prepare(&spec)
	if err != nil {
		return nil, err
	}
	d := &Draft{Actor: a.Quiet(), Dir: ino, user: a}
	if _, err := d.create(d.name(), ino, &spec); err != nil {
		return nil, err
	}
	return d, v.inSteps(ino, func(n *node) (bool, error) {
		n.Roles, n.GID, n.Mode, n.inherited = like.Roles&InJobs, like.GID, n.Mode|like.Mode&setgid, like.inherited
		v.markDirty(n)
		return false, nil
	})
}

func (d *Draft) name() link { return link{drafts, strconv.FormatUint(uint64(d.Dir), 10)} }

// Publish gives the draft's top a free name, in one step.
func (d *Draft) Publish(dir Ino, name string) (Attr, error) {
	top, err := d.v.entry(link{d.Dir, DraftTop})
	if err = cmp.Or(err, d.user.bringOut(link{d.Dir, DraftTop}, top, link{dir, name}, RenameNoReplace)); err != nil {
		return Attr{}, err
	}
	return d.v.Attr(top.Ino)
}

// bringOut moves an entry out of a draft, and tells of all that is new.
func (a Actor) bringOut(from link, e Entry, to link, flags RenameFlags) error {
	if err := a.move(from, to, flags, true); err != nil || !e.Type.IsDir() || EventKind(a.v.journal.wanted.Load())&Created == 0 {
		return err
	}
	return a.v.Walk(context.Background(), e.Ino, func(dir Ino, e Entry) error {
		return unlessGone(a.v.inSteps(e.Ino, func(n *node) (bool, error) {
			a.tell(Created, n, link{dir, e.Name})
			return false, nil
		}))
	})
}

func unlessGone(err error) error {
	if errors.Is(err, ErrStale) || errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

// Discard deletes what is left of the draft.
func (d *Draft) Discard() {
	if !d.owed {
		d.v.discard(context.Background(), Entry{Name: d.name().name, Ino: d.Dir, Type: TypeDir})
	}
}

func (v *Volume) discard(ctx context.Context, e Entry) {
	const spare = -2 // the draft's own directories do not count towards the depth
	if err := v.As(Owner{}).Quiet().removeAll(ctx, drafts, e, spare); err != nil && ctx.Err() == nil {
		v.log.Error("an unfinished import or copy cannot be cleared away", "inode", e.Ino, "cause", err)
	}
}

// discardDrafts clears away those that a crash left.
func (v *Volume) discardDrafts(ctx context.Context, before Ino) {
	_ = v.EachEntry(ctx, drafts, 0, func(e Entry) error { // each failure is logged
		if owed, _ := v.Field(drafts, intentField(e.Ino)); e.Ino < before && owed == nil {
			v.discard(ctx, e)
		}
		return nil
	})
}
