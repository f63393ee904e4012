package xattrmap

import (
	"bytes"
	"encoding/json"
	"testing"
	"unicode/utf8"
)

func TestValues(t *testing.T) {
	for data, want := range map[string]string{"a\n": `"a\n"`, "5": `"5"`, `["a"]`: `["a"]`, "[a]": `"[a]"`, "\xff": `{"org.cdmifs.base64":"/w=="}`} {
		if got := string(ToValue([]byte(data), false)); got != want {
			t.Errorf("%q is %s, want %s", data, got, want)
		}
	}
	if got := string(ToValue(FromValue([]byte(`"[1]"`)))); got != `"[1]"` {
		t.Errorf("a string that reads as JSON came back as %s", got)
	}
}

func FuzzAnyBytesComeBack(f *testing.F) {
	for _, seed := range []string{"", "text", "{ }", `{"org.cdmifs.base64":"/w=="}`, "org.cdmifs.base64.QQ", "\xff\x00"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		value := ToValue(data, false)
		if back, _ := FromValue(value); !json.Valid(value) || !bytes.Equal(back, data) {
			t.Errorf("%q became %s, and then %q", data, value, back)
		}
		name := "user." + string(data)
		if item, _ := Item(name); !utf8.ValidString(item) || Attribute(item) != name {
			t.Errorf("%q became %q, and then %q", name, item, Attribute(item))
		}
	})
}
