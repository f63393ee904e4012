package cdmi

import (
	"testing"
	"time"
)

var someNow = time.Date(2026, 1, 15, 0, 0, 0, 0, time.UTC)

func TestPeriodsAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{
		"30d": "2026-02-14T00:00", " 30 Days ": "2026-02-14T00:00", "1h30m": "2026-01-15T01:30", "1.5h": "2026-01-15T01:30", "2w": "2026-01-29T00:00",
		"1y, 6mo": "2027-07-15T00:00", "P1Y6M": "2027-07-15T00:00", "PT90M": "2026-01-15T01:30", "2030-01-31T23:00+01:00": "2030-01-31T22:00",
		"2020-01-01T00:00:00.000000Z/2030-01-01T00:00:00.000000Z": "2030-01-01T00:00", "2020-01-01T00:00Z/P1D": "2020-01-02T00:00",
		"": "", "30": "", "-1d": "", "P": "", "9999y": "", "1e9d": "", "0.3mo": "", "2030-01-31": "", "2030-01-01T00:00Z/2020-01-01T00:00Z": "",
	} {
		if _, until, err := ParsePeriod(text, someNow); (err != nil) != (want == "") || (err == nil && until.Format("2006-01-02T15:04") != want) {
			t.Errorf("%q ends %v, %v; want %q", text, until, err, want)
		}
	}
}

func FuzzPeriod(f *testing.F) {
	f.Add("P1Y2M3DT4H")
	f.Add("2020-01-01T00:00Z/1w 2d")
	f.Fuzz(func(t *testing.T, text string) {
		if from, until, err := ParsePeriod(text, someNow); err == nil && until.Before(from) {
			t.Fatalf("from %v until %v", from, until)
		}
	})
}
