package s3

import "testing"

func FuzzAddress(f *testing.F) {
	f.Add(" S3://bucket//a/b/ ")
	f.Fuzz(func(t *testing.T, text string) {
		if at, err := ParseAddress(text); err == nil {
			if again, err := ParseAddress(at.String()); err != nil || again != at {
				t.Errorf("%q is %+v, and then %+v, %v", text, at, again, err)
			}
		}
	})
}
