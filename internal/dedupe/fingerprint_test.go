package dedupe

import (
	"crypto/sha256"
	"strings"
	"testing"
)

func FuzzFingerprint(f *testing.F) {
	f.Add("sha256: 86E1DE74820A9B252BA33B2EED445B0CD02C445B5F4B8007205AFF1762D7301A")
	f.Add("md5:1")
	f.Fuzz(func(t *testing.T, text string) {
		id, isNickname, err := parseFingerprint(text)
		if err == nil && (len(text) > mostFingerprint || (!isNickname && !strings.Contains(strings.ToLower(text), Fingerprint(id)[len(sha256Prefix):]))) {
			t.Errorf("%q gave %x", text, id)
		}
	})
}

func TestRunsOfZerosHaveTheirHashes(t *testing.T) {
	for _, length := range []int64{1, 4095, 4096, 8192, 8 << 20} {
		if zeros().byLength[length] != sha256.Sum256(make([]byte, length)) {
			t.Errorf("that of %d is wrong", length)
		}
	}
}
