package dedupe

import (
	"crypto/sha256"

	"cdmifs/store"
)

// assembly is a value that is being put together. Once something is missing it only lists what else is.
type assembly struct {
	*Builder
	value      *store.File
	looseBytes *store.Pinned
	looseUsed  int64
	// pending lie from placed to end.
	pending     []store.Chunk
	placed, end int64
	missed      map[[16]byte]bool
}

func (a *assembly) place() (err error) {
	if a.missed == nil {
		err = a.value.Place(a.placed, a.end, a.pending, store.ForeignCuts)
	}
	a.pending, a.placed = a.pending[:0], a.end
	return err
}

func (a *assembly) share(from *store.Pinned, off, length int64) error {
	if err := a.place(); err != nil || a.missed != nil {
		return err
	}
	a.end, a.placed = a.end+length, a.end+length
	return a.value.Share(from, off, a.end-length, length)
}

func (a *assembly) add(e entry) error {
	const batch = 4096
	if e.kind == looseEntry {
		a.looseUsed += e.number
		return a.share(a.looseBytes, a.looseUsed-e.number, e.number)
	}
	id, isNickname, err := parseFingerprint(e.fingerprint)
	found := !isNickname
	if e.kind == partEntry {
		id, found = a.parts[e.number-2], true
	} else if isNickname {
		id, found, err = a.volume.Nicknamed(a.by.Claimant, e.fingerprint)
	}
	if length := zeros().byID[id]; (length > 0 || id == sha256.Sum256(nil)) && a.end <= store.MaxFileSize-length {
		a.end += length
		return nil
	}
	var source Source
	if found && err == nil {
		source, err = a.Find(id, a.end)
	}
	switch {
	case err != nil:
		return err
	case source.Length == 0:
		return a.miss(e.fingerprint)
	case source.Basis != nil:
		return a.share(source.Basis, source.Off, int64(source.Length))
	}
	if a.pending, a.end = append(a.pending, store.Chunk{Off: a.end, Length: source.Length, ID: id}), a.end+int64(source.Length); len(a.pending) < batch {
		return nil
	}
	return a.place()
}

func (a *assembly) miss(fingerprint string) error {
	sum := sha256.Sum256([]byte(fingerprint))
	if a.missed == nil {
		a.missed = map[[16]byte]bool{}
	} else if a.missed[[16]byte(sum[:])] {
		return nil
	}
	if len(a.missed) < mostListedOnce {
		a.missed[[16]byte(sum[:])] = true
	}
	return writeEntry(a.unknown, entry{fingerprint: fingerprint})
}
