package cdmi

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// FormatTime writes t as CDMI does. Its years have four digits, so others are clamped.
func FormatTime(t time.Time) string {
	const earliest, latest = -62167219200, 253402300799
	if t.Unix() < earliest || t.Unix() > latest {
		t = time.Unix(max(earliest, min(t.Unix(), latest)), 0)
	}
	return t.UTC().Format("2006-01-02T15:04:05.000000Z")
}

var isoTime = regexp.MustCompile(`^(\d{4})-?(?:(\d\d)-?(\d\d)|W(\d\d)-?([1-7])|(\d{3}))` +
	`(?:[T ](\d\d)(?::?(\d\d)(?::?(\d\d))?)?(?:[.,](\d+))?)?` +
	` ?(Z|UTC|GMT|([-+−])(\d\d)(?::?(\d\d))?)?$`)

// The groups of isoTime.
const (
	year = 1 + iota
	month
	day
	week
	weekday
	yearDay
	hour
	minute
	second
	fraction
	zone
	zoneSign
	zoneHour
	zoneMinute
)

// ParseTime reads an ISO 8601 time that names one instant: a calendar, week or
// ordinal date, a time of any precision, and a zone, with separators or without.
func ParseTime(text string) (time.Time, error) {
	const example = "write it like 2030-01-31T22:00:00Z or 2030-01-31T23:00+01:00"
	part := isoTime.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(text)))
	if part == nil {
		return time.Time{}, fmt.Errorf("%.60q is no ISO 8601 time; %s", text, example)
	}
	if part[hour] == "" || part[zone] == "" {
		return time.Time{}, fmt.Errorf("%.60q is ambiguous without a time and a zone; %s", text, example)
	}
	var n [zoneMinute + 1]int
	for i := range n {
		n[i], _ = strconv.Atoi(part[i]) // what is absent is zero
	}
	date, sound := dateOf(&n, part)
	unit := time.Second
	if part[minute] == "" {
		unit = time.Hour
	} else if part[second] == "" {
		unit = time.Minute
	}
	share, _ := strconv.ParseFloat("0."+part[fraction], 64)
	clock := time.Duration(n[hour]*3600+n[minute]*60+n[second])*time.Second + time.Duration(share*float64(unit)+0.5)
	offset := time.Duration(n[zoneHour]*60+n[zoneMinute]) * time.Minute
	if part[zoneSign] != "+" {
		offset = -offset
	}
	if !sound || (n[hour] > 23 && clock != 24*time.Hour) || n[minute] > 59 || n[second] > 60 || n[zoneHour] > 23 || n[zoneMinute] > 59 {
		return time.Time{}, fmt.Errorf("%.60q is not on the calendar; %s", text, example)
	}
	return date.Add(clock - offset), nil
}

func dateOf(n *[zoneMinute + 1]int, part []string) (date time.Time, sound bool) {
	on := func(month, day int) time.Time {
		return time.Date(n[year], time.Month(month), day, 0, 0, 0, 0, time.UTC)
	}
	switch {
	case part[week] != "":
		// January 4 is always in week 1.
		date = on(1, 4-(int(on(1, 4).Weekday())+6)%7+7*(n[week]-1)+n[weekday]-1)
		isoYear, _ := date.ISOWeek()
		return date, isoYear == n[year]
	case part[yearDay] != "":
		date = on(1, n[yearDay])
		return date, date.Year() == n[year]
	}
	date = on(n[month], n[day])
	return date, int(date.Month()) == n[month] && date.Day() == n[day]
}
