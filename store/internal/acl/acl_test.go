package acl

import "testing"

func FuzzParse(f *testing.F) {
	const anyone = "\xff\xff\xff\xff"
	f.Add([]byte("\x02\x00\x00\x00\x01\x00\x06\x00"+anyone+"\x02\x00\x07\x00\xe9\x03\x00\x00\x04\x00\x04\x00"+anyone+
		"\x10\x00\x07\x00"+anyone+"\x20\x00\x00\x00"+anyone), uint32(0o751))
	f.Fuzz(func(t *testing.T, value []byte, mode uint32) {
		list, err := Parse(value)
		if err != nil || !list.Extended() {
			return
		}
		if changed, err := Parse(list.WithMode(mode)); err != nil || changed.Mode() != mode&0o777 {
			t.Errorf("chmod %o gave %x, %v", mode, changed, err)
		}
	})
}
