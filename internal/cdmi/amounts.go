package cdmi

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// ParseSize reads a number of bytes. Its units are powers of 1024.
func ParseSize(text string) (uint64, error) {
	if strings.Contains(text, ",") {
		return 0, errors.New("a comma may mark thousands or a fraction")
	}
	text = strings.TrimSuffix(strings.ToLower(strings.TrimSpace(text)), "b")
	if strings.TrimRight(text, "kmgtp") != text {
		text += "i"
	}
	return humanize.ParseBytes(text)
}

// ParseRate reads bytes a second. Zero means no limit.
func ParseRate(text string) (int64, error) {
	const least = 64 << 10
	rate, err := ParseSize(strings.TrimSuffix(strings.ToLower(strings.TrimSpace(text)), "/s"))
	if err != nil || rate > math.MaxInt64 || (rate > 0 && rate < least) {
		return 0, fmt.Errorf("%.40q is no rate; give the bytes a second, from 64K, such as 50M", text)
	}
	return int64(rate), nil
}

// Span is a length of time. Years and months go by the calendar.
type Span struct {
	Months int
	Rest   time.Duration
}

// After returns the end of the span that starts at t.
func (s Span) After(t time.Time) time.Time { return t.UTC().AddDate(0, s.Months, 0).Add(s.Rest) }

const wholeDay = 24 * time.Hour

var (
	spanPart  = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([a-z]+)[ ,]*`)
	isoSpan   = regexp.MustCompile(`^p((?:[\d.]+[ymwd])*)(?:t((?:[\d.]+[hms])+))?$`)
	spanUnits = map[string]Span{}
)

func init() {
	for names, unit := range map[string]Span{
		"y yr yrs year years": {Months: 12}, "mo month months": {Months: 1}, "w wk week weeks": {Rest: 7 * wholeDay}, "d day days": {Rest: wholeDay},
		"h hr hrs hour hours": {Rest: time.Hour}, "m min mins minute minutes": {Rest: time.Minute}, "s sec secs second seconds": {Rest: time.Second},
		"ms": {Rest: time.Millisecond},
	} {
		for name := range strings.FieldsSeq(names) {
			spanUnits[name] = unit
		}
	}
}

// ParseSpan reads a span as people write it, such as 90d or 1y 6mo, or as ISO 8601 does, such as P1Y6M.
func ParseSpan(text string) (span Span, err error) {
	const mostYears = 250
	rest := strings.ToLower(strings.TrimSpace(text))
	if iso := isoSpan.FindStringSubmatch(rest); iso != nil {
		rest = strings.ReplaceAll(iso[1], "m", "mo") + iso[2]
	}
	for years, first := 0.0, true; rest != "" || first; first = false {
		part := spanPart.FindStringSubmatch(rest)
		if part == nil || spanUnits[part[2]] == (Span{}) {
			return Span{}, fmt.Errorf("%.40q is no length of time; write it like 30d, 12h, 6mo or 7y", text)
		}
		count, _ := strconv.ParseFloat(part[1], 64) // too many digits give infinity
		unit := spanUnits[part[2]]
		months := count * float64(unit.Months)
		if years += count * (float64(unit.Months)/12 + unit.Rest.Hours()/24/365); years > mostYears || months != math.Trunc(months) {
			return Span{}, fmt.Errorf("%.40q is more than %d years, or splits a month", text, mostYears)
		}
		span, rest = Span{span.Months + int(months), span.Rest + time.Duration(count*float64(unit.Rest))}, rest[len(part[0]):]
	}
	return span, nil
}

// ParsePeriod reads an ISO 8601 interval, or an end or a span alone, which start now.
func ParsePeriod(text string, now time.Time) (from, until time.Time, err error) {
	start, end, both := strings.Cut(text, "/")
	if from = now; !both {
		end = start
	} else if from, err = ParseTime(start); err != nil {
		return from, until, err
	}
	span, spanErr := ParseSpan(end)
	if spanErr == nil {
		return from, span.After(from), nil
	}
	if until, err = ParseTime(end); err != nil && !strings.Contains(end, "-") && !strings.Contains(end, ":") {
		err = spanErr
	} else if err == nil && until.Before(from) {
		err = fmt.Errorf("%.80q ends before it starts", text)
	}
	return from, until, err
}
