package upload

import "testing"

func FuzzTerms(f *testing.F) {
	for _, seed := range []string{"True", "upload-id=a; range=bytes=0-36 ;replace= {true}", "upload-id=a;count=0", "count=1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, header string) {
		terms, err := ParseTerms(header)
		if err == nil && (terms.Count < 0 || terms.Count > MaxParts || terms.Range.Length() < 0 || (terms.Count > 0 && terms.Range.End > 0) ||
			(terms.ID != "" && terms.Last) || terms.Kept || new(Terms).agree(&terms) != nil) {
			t.Errorf("%q gave %+v", header, terms)
		}
	})
}
