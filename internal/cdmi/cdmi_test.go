package cdmi

import (
	"encoding/hex"
	"encoding/json"
	"math/rand/v2"
	"strings"
	"testing"
	"time"
)

func TestObjectIDs(t *testing.T) {
	if crc := crc16([]byte("123456789")); crc != 0xBB3D {
		t.Errorf("the check value is %X", crc)
	}
	published, _ := hex.DecodeString("00007ED900100000022876A8DE0BC0FD")
	if crc := crc16(published); crc != 0xD891 {
		t.Errorf("an ID of the standard's gets %X", crc)
	}
	volume := [16]byte{1, 2, 3}
	id := string(NewObjectID(volume, 77))
	if ino, ok := InodeOf(strings.ToLower(id), volume); !ok || ino != 77 || !strings.HasPrefix(id, "00007ED90020") {
		t.Errorf("%s names %d, %v", id, ino, ok)
	}
	for _, other := range []string{id[:63] + "E", id[2:], string(NewObjectID([16]byte{}, 77))} {
		if _, ok := InodeOf(other, volume); ok {
			t.Errorf("%s passes", other)
		}
	}
}

func TestTimes(t *testing.T) {
	want := time.Date(2027, 1, 2, 12, 30, 0, 0, time.UTC)
	for _, text := range []string{
		"2027-01-02T12:30:00.000000Z", "20270102T123000Z", "2027-01-02 12:30z", " 2027-01-02t13:30+01:00\n", "2027-01-02T07:30:00-05",
		"2027-01-02T18:00+0530", "2027-002T12:30Z", "2026-W53-6T12:30Z", "2026W536T1230Z", "2027-01-02T12,5Z", "2027-01-02 12:30:00 UTC", "2027-01-01T24:00−12:30",
	} {
		if got, err := ParseTime(text); !got.Equal(want) {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "2027-01-02", "2027-01-02T12:30", "01/02/2027", "2027-02-30T00:00Z", "2027-366T00Z", "2027-W53-1T00Z", "2027-01-02T24:01Z"} {
		if got, err := ParseTime(text); err == nil {
			t.Errorf("%q gave %v", text, got)
		}
	}
	rng := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		want := time.UnixMicro(rng.Int64N(253402300799e6))
		if got, err := ParseTime(FormatTime(want)); !got.Equal(want) {
			t.Fatalf("%v came back as %v, %v", want, got, err)
		}
	}
}

type sample struct{}

var sampleFields, _ = AsObject(Value(`{"objectName":"song.mp3","parentURI":"/music/","parentID":"00AB",
	"metadata":{"cdmi_size":"900","tags":"Rock, Live","band":{"name":"none"},"tracks":[{"n":"1"},{"n":"2","hit":"yes"}]}}`))

func (sample) All() Metadata           { return sampleFields }
func (sample) Field(name string) Value { return sampleFields[name] }

func (sample) Item(name string) Value {
	items, _ := AsObject(sampleFields["metadata"])
	return items[name]
}

func TestScopes(t *testing.T) {
	item := func(name, condition string) string { return `[{"metadata":{"` + name + `":` + condition + `}}]` }
	for spec, want := range map[string]bool{
		`[]`: true, `[{"objectName":"ends .mp3"}]`: true, `[{"objectName":"ends .MP3"}]`: false, `{"objectName":"==song.mp3"}`: true,
		`[{"objectName":["starts so","!contains x","> s","=~ ^s.n[fg]"]}]`: true, `[{"objectName":["starts so","!~ mp3"]}]`: false,
		`[{"objectName":"== a"},{"parentURI":"== /music/"}]`: true, `[{"objectName":"*","parentURI":"!= /music/"}]`: false,
		`[{"parentURI":"== /cdmi_objectid/00ab/"}]`: true, `[{"parentURI":"!= /cdmi_objectid/00AB"}]`: false, `[{"parentURI":"ends c/"}]`: true,
		item("cdmi_size", `"> 1000"`): true, item("cdmi_size", `"#> 1000"`): false, item("cdmi_size", `"#<= 9e2"`): true,
		item("tags", `"#!= 1"`): false, item("tags", `"tag live"`): true, item("tags", `"!tag rock"`): false,
		item("none", `"!*"`): true, item("none", `"!= a"`): false, item("band", `{"name":"== none"}`): true,
		item("tracks", `[{"n":"== 2","hit":"*"}]`): true, item("tracks", `[{"n":"== 1","hit":"*"}]`): false,
	} {
		if scope, err := ParseScope(Value(spec)); err != nil || scope.Matches(sample{}) != want {
			t.Errorf("%s gave %v, want a match to be %v", spec, err, want)
		}
	}
	for _, spec := range []string{`"x"`, `[{"name":"*"}]`, `[{"value":"*"}]`, item("a", `"song"`), item("a", `"#> big"`), item("a", `"=~ ("`), item("a", `5`)} {
		if _, err := ParseScope(Value(spec)); err == nil {
			t.Errorf("%s passes", spec)
		}
	}
}

func TestResults(t *testing.T) {
	results, err := ParseResults(Value(`{"objectName":"","mimetype":"","metadata":{"band":{"name":""},"none":""}}`))
	if got := string(results.Of(sample{})); err != nil || got != `{"metadata":{"band":{"name":"none"}},"objectName":"song.mp3"}` {
		t.Errorf("got %s, %v", got, err)
	}
}

func FuzzSpecifications(f *testing.F) {
	f.Add([]byte(`[{"parentURI":"== /cdmi_objectid/1","metadata":{"a":["#> 1",{"b":"=~ x"}]}}]`))
	f.Add([]byte("\xff\xfe\"\x00\"\x00"))
	f.Fuzz(func(t *testing.T, saved []byte) {
		spec, err := ParseJSON(saved)
		if err != nil {
			return
		}
		if scope, err := ParseScope(spec); err == nil {
			scope.Matches(sample{})
		}
		if results, err := ParseResults(spec); err == nil && !json.Valid(results.Of(sample{})) {
			t.Errorf("%s gives no JSON", spec)
		}
	})
}

func FuzzTime(f *testing.F) {
	f.Add("2026-W53-6T12:30,5+01")
	f.Fuzz(func(t *testing.T, text string) {
		if parsed, err := ParseTime(text); err == nil {
			if _, err := ParseTime(FormatTime(parsed)); err != nil {
				t.Errorf("%q cannot be written again: %v", text, err)
			}
		}
	})
}
