package store

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"cdmifs/store/internal/kv"
)

func readInode(view kv.Reader, ino Ino) (i inode, err error) {
	record, err := view.Get(inodeKey(ino))
	if err == nil {
		err = i.decode(ino, record)
	}
	return i, err
}

// eachLink visits the names that an inode claims, until visit returns false.
func eachLink(view kv.Reader, i *inode, visit func(link) bool) error {
	hasHome := i.home != link{}
	if hasHome && (!visit(i.home) || i.Links == 1 || i.Mode.IsDir()) {
		return nil
	}
	prefix := makeKey(linkPrefix, "", uint64(i.Ino))
	return view.Scan(prefix, prefix, func(key, _ []byte) bool {
		rest := key[len(prefix):]
		return len(rest) < 8 || visit(link{Ino(binary.BigEndian.Uint64(rest)), string(rest[8:])})
	})
}

// pathOf returns the path of a name from the root. Whole is false if the
// directories above it do not lead there; the path then starts where they end.
func pathOf(view kv.Reader, at link) (path string, whole bool) {
	names, visited := []string{at.name}, map[Ino]bool{}
	for at.dir != Root {
		parent, err := readInode(view, at.dir)
		if err != nil || parent.home == (link{}) || visited[at.dir] {
			break
		}
		visited[at.dir], at = true, parent.home
		names = append(names, at.name)
	}
	top := ""
	if at.dir != Root {
		top = fmt.Sprintf("<inode %d>", at.dir)
	}
	names = append(names, top)
	slices.Reverse(names)
	return strings.Join(names, "/"), at.dir == Root
}

// describe names an inode for a person.
func describe(view kv.Reader, i *inode) string {
	name := fmt.Sprintf("<inode %d>", i.Ino)
	if i.Ino == Root {
		return "/"
	}
	_ = eachLink(view, i, func(at link) bool { // the number will do
		name, _ = pathOf(view, at)
		return false
	})
	return name
}

func describeSnapshot(view kv.Reader, s *snapshot) string {
	dir, _ := readInode(view, s.dir) // the number will do
	dir.Ino = s.dir
	return strings.TrimSuffix(describe(view, &dir), "/") + "/" + SnapshotsName + "/" + s.name
}

// eachOtherName visits the names that a live file has now, beside its home.
func (v *Volume) eachOtherName(ino Ino, visit func(link) error) error {
	prefix := makeKey(linkPrefix, "", uint64(ino))
	for from := prefix; ; {
		found, err := v.tree.List(prefix, from, clearStep)
		for i := 0; i < len(found) && err == nil; i++ {
			if rest := found[i].Key[len(prefix):]; len(rest) > 8 {
				err = visit(link{Ino(binary.BigEndian.Uint64([]byte(rest[:8]))), string(rest[8:])})
			}
			from = found[i].Key + "\x00"
		}
		if err != nil || len(found) < clearStep {
			return err
		}
	}
}
