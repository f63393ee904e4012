package cdmihttp

import (
	"net/url"
	"reflect"
	"strings"
	"testing"
)

func FuzzQuery(f *testing.F) {
	f.Add("value:0-9;metadata=%40a&children=3-1&values=5", "a;b&c=d:%")
	f.Fuzz(func(t *testing.T, raw, item string) {
		if q, err := parseQuery(raw); err == nil {
			r, _, err := q.oneRange("value", 10)
			if count, _ := q.valueCount(); count < 0 || (err == nil && (r.Off < 0 || r.End < r.Off || r.End > 10)) {
				t.Errorf("%q gave %+v and %d", raw, r, count)
			}
		}
		escaped := strings.ReplaceAll(url.QueryEscape(item), "+", "%20")
		if q, err := parseQuery("metadata:" + escaped + "&metadata=" + escaped); item != "" && (err != nil || !reflect.DeepEqual(q, query{"metadata": {item, item}})) {
			t.Errorf("%q gave %q, %v", item, q, err)
		}
	})
}
