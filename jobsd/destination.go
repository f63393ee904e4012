package jobsd

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

// This file serves the actions that make their destination in one go.

// madeMemo is recorded just before that. By it a resumed step tells its own work from anyone else's.
type madeMemo struct {
	// Digest is that of the content, if the step writes a file.
	Digest []byte `json:"digest,omitempty"`
	// Ino becomes the destination or, if there is a Name, the last entry that a merge puts there.
	Ino  store.Ino `json:"ino,omitempty"`
	Name []byte    `json:"name,omitempty"`
}

func destinationParam(given cdmi.Metadata) (string, error) {
	destination, ok := cdmi.AsString(given["destination"])
	if !ok {
		return "", errors.New("give a destination: the URI of what is to be made")
	}
	return destination, objects.CheckURI(destination)
}

// destination finds the place for what a step makes. Made means that the step did so before an interruption.
func (t *task) destination(uri string) (dest objects.Found, made bool, err error) {
	dest, err = t.objects.Vacancy(t.who, uri)
	if err == nil && dest.Ino == 0 {
		err = t.objects.CheckNewName(dest.Dir, dest.Name)
	}
	if err != nil {
		return dest, false, fmt.Errorf("destination %q: %w", uri, err)
	}
	if err := t.needTarget(); err != nil {
		return dest, false, err
	}
	t.objectCount.Store(0)
	made, err = t.hasMade(&dest.Attr)
	if err != nil || !made {
		return dest, false, err
	}
	return dest, true, t.reportObject(dest.Ino)
}

func (t *task) hasMade(dest *store.Attr) (bool, error) {
	if dest.Ino == 0 || t.memo() == nil {
		return false, nil
	}
	var nextIno store.Ino // Earlier releases recorded only this.
	if json.Unmarshal(t.memo(), &nextIno) == nil {
		return dest.Ino >= nextIno, nil
	}
	var memo madeMemo
	if err := json.Unmarshal(t.memo(), &memo); err != nil {
		return false, fmt.Errorf("the job's record: %w", store.ErrCorrupt)
	}
	switch {
	case memo.Digest != nil && dest.Mode.Type() == store.TypeRegular:
		digest, err := digestOf(t.who, dest.Ino)
		return bytes.Equal(digest, memo.Digest), err
	case memo.Name != nil && dest.Mode.IsDir():
		last, err := t.volume.Lookup(dest.Ino, string(memo.Name))
		if isGone(err) {
			return false, nil
		}
		return last.Ino == memo.Ino, err
	}
	return dest.Ino == memo.Ino, nil
}

func digestOf(who store.Actor, ino store.Ino) ([]byte, error) {
	content, err := who.Quiet().Pin(ino)
	if err != nil {
		return nil, err
	}
	defer content.Close()
	return content.Digest()
}

// reportObject names in the target's result what the step has made, and what it could not keep.
func (t *task) reportObject(ino store.Ino, warnings ...string) error {
	return t.waitOut(func() error {
		id, err := t.reportedID(ino)
		report := cdmi.Metadata{"objectID": cdmi.Encode(id)}
		if len(warnings) > 0 {
			report["warnings"] = cdmi.Encode(warnings)
		}
		t.report = cdmi.Encode(report)
		return err
	})
}
