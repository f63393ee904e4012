package canonical

import (
	"bytes"
	"encoding/json"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

type noItems struct{ objects.Keeper }

func (noItems) Items(store.Attr) (cdmi.Metadata, error) { return nil, nil }

// ownedBy7 reads an export. Names count only as they are spelt, since undefined fields are kept.
func ownedBy7(object []byte) bool {
	var fields, items map[string]json.RawMessage
	var children []json.RawMessage
	if json.Unmarshal(object, &fields) != nil || json.Unmarshal(fields["metadata"], &items) != nil {
		return false
	}
	_ = json.Unmarshal(fields["children"], &children) // a file has none
	return bytes.HasPrefix(items["org.cdmifs.owner"], []byte(`"7:`)) && !slices.ContainsFunc(children, func(child json.RawMessage) bool { return !ownedBy7(child) })
}

// Whatever is accepted belongs to its importer and can be exported and imported again. Nothing stays behind.
func FuzzImport(f *testing.F) {
	const file = `{"objectName":"a","objectType":"application/cdmi-object","value":"YQ==","valuetransferencoding":"base64","metadata":{"org.cdmifs.mode":"104755",
		"org.cdmifs.owner":"0:0","org.cdmifs.mtime":"1.5","org.cdmifs.holes":["1-9999999"],"org.cdmifs.link":"1","a":[1]}}`
	f.Add(`{"objectType":"application/cdmi-container","children":[` + file + `,{"objectName":"b","reference":"a"},
		{"value":["a"],"objectName":"q","objectType":"application/cdmi-queue"},{"children":[` + file + `],"objectType":"application/cdmi-container","objectName":"d/"}]}`)
	v, err := store.Open(filepath.Join(f.TempDir(), "store"), store.Options{Create: true, Memory: store.MinMemory})
	if err != nil {
		f.Fatal(err)
	}
	defer func() { _ = v.Close() }() // nothing is read again
	s, by := &objects.Service{Volume: v, Jobs: noItems{}, Queues: noItems{}}, objects.Local(v.As(store.Owner{UID: 7, GID: 7}))
	f.Fuzz(func(t *testing.T, text string) {
		before, _ := v.Room() // it is compared
		for round := range 2 {
			draft, err := by.NewDraft(store.Root)
			if err != nil {
				t.Fatal(err)
			}
			top, err := Import(t.Context(), s, draft, strings.NewReader(text), Options{By: by, Dest: objects.Found{Place: store.Place{Dir: store.Root}}})
			var out bytes.Buffer
			if err == nil {
				_, err = Export(t.Context(), s, objects.Local(v.As(store.Owner{})), objects.Found{Attr: top}, &out, nil)
				if text = out.String(); err != nil || !ownedBy7(out.Bytes()) {
					t.Errorf("the export is %s, %v", text, err)
				}
			}
			if draft.Discard(); err != nil && round == 1 {
				t.Errorf("%s is refused: %v", text, err)
			} else if err != nil {
				break
			}
		}
		if after, _ := v.Room(); after.Inodes != before.Inodes {
			t.Errorf("%d inodes became %d", before.Inodes, after.Inodes)
		}
	})
}
