package store

// Listing describes a directory as a listing of it begins.
type Listing struct {
	Parent Ino
	// Last is the newest position. A listing that stops there ends even if its
	// reader keeps making entries.
	Last Position
}

// BeginListing describes dir, and counts as an access to it.
func (v *Volume) BeginListing(dir Ino) (Listing, error) {
	n, err := v.locked(dir)
	if err != nil {
		return Listing{}, err
	}
	defer v.unlock(n)
	if !n.Mode.IsDir() {
		return Listing{}, ErrNotDir
	}
	v.accessed(n)
	listing := Listing{Parent: max(n.home.dir, Root)}
	if n.Entries > 0 {
		listing.Last = n.lastPosition
	}
	return listing, nil
}

// Entries returns up to limit entries of dir that come after a position, in order.
func (v *Volume) Entries(dir Ino, after Position, limit int) ([]Entry, error) {
	if !dir.IsLive() {
		return v.frozenEntries(dir, after, "", limit)
	}
	found, err := v.tree.List(makeKey(positionPrefix, "", uint64(dir)), positionKey(dir, after+1), limit)
	if err != nil {
		return nil, err
	}
	entries := make([]Entry, len(found))
	for i, change := range found {
		if entries[i], err = decodeByPosition(change.Key, change.Value); err != nil {
			return nil, err
		}
	}
	return entries, nil
}

// EntriesByName returns up to limit entries of dir whose names come after a name, in order.
func (v *Volume) EntriesByName(dir Ino, after string, limit int) ([]Entry, error) {
	if dir.IsSnapshotList() {
		return v.snapshotsByName(dir, after, limit), nil
	} else if !dir.IsLive() {
		return v.frozenEntries(dir, 0, after, limit)
	}
	prefix := nameKey(dir, "")
	found, err := v.tree.List(prefix, nameKey(dir, after+"\x00"), limit)
	entries := make([]Entry, len(found))
	for i := 0; i < len(found) && err == nil; i++ {
		entries[i], err = decodeByName(string(found[i].Key[len(prefix):]), found[i].Value)
	}
	return entries, err
}

// Expect says that the attributes of these entries are about to be read. Files that
// were made together have neighbouring records, which one pass can fetch.
func (v *Volume) Expect(entries []Entry) {
	const least, mostGap = 8, 4
	for len(entries) >= least && entries[0].Ino.IsLive() {
		run := 1
		for run < len(entries) && entries[run].Ino-entries[run-1].Ino-1 < mostGap {
			run++
		}
		if first := entries[0].Ino; run >= least && !v.nodes.Has(entries[run/2].Ino) {
			v.tree.Warm(inodePrefix, inodeKey(first), int(entries[run-1].Ino-first)+1)
		}
		entries = entries[run:]
	}
}
