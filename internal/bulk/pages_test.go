package bulk

import (
	"slices"
	"testing"
)

func FuzzPage(f *testing.F) {
	f.Add((&Blob{Key: "a/b", Offset: 1 << 40, Length: 2, Size: 3, Version: 4}).append(nil))
	f.Fuzz(func(t *testing.T, page []byte) {
		blobs, _ := decodeBlobs(page)
		var written []byte
		for i := range blobs {
			written = blobs[i].append(written)
		}
		if again, err := decodeBlobs(written); err != nil || !slices.Equal(again, blobs) {
			t.Errorf("%v is read back as %v, %v", blobs, again, err)
		}
	})
}
