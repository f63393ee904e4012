package prune

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"cdmifs/store"
)

func kept(p Policy, list []store.Snapshot, zone *time.Location) (left []store.Snapshot, names string) {
	for _, v := range p.Judge(list, zone) {
		if len(v.KeptBy) > 0 {
			left, names = append(left, v.Snapshot), names+" "+v.Name
		}
	}
	return left, strings.TrimSpace(names)
}

func TestEachRule(t *testing.T) {
	var list []store.Snapshot
	for at := time.Date(2024, 12, 1, 11, 0, 0, 0, time.UTC); at.Before(time.Date(2026, 1, 7, 0, 0, 0, 0, time.UTC)); at = at.Add(12 * time.Hour) {
		list = append(list, store.Snapshot{Name: at.Format("060102-15"), Created: store.TimeOf(at)})
	}
	for _, c := range []struct {
		policy Policy
		zone   *time.Location
		want   string
	}{
		{Policy{Last: 2}, time.UTC, "260106-11 260106-23"},
		{Policy{Hourly: 2}, time.UTC, "260106-11 260106-23"},
		{Policy{Daily: 2}, time.UTC, "260105-23 260106-23"},
		{Policy{Daily: 2}, time.FixedZone("east", 2*3600), "260106-11 260106-23"},
		{Policy{Weekly: 3}, time.UTC, "251228-23 260104-23 260106-23"},
		{Policy{Monthly: 2, Last: 1}, time.UTC, "251231-23 260106-23"},
		{Policy{Yearly: 9}, time.UTC, "241231-23 251231-23 260106-23"},
	} {
		if _, got := kept(c.policy, list, c.zone); got != c.want {
			t.Errorf("%v keeps %s, want %s", c.policy, got, c.want)
		}
	}
	list[0].Lock.Holds = []string{"audit"}
	if _, got := kept(Policy{Last: 1}, list, time.UTC); got != "241201-11 260106-23" {
		t.Errorf("beside a hold, it keeps %s", got)
	}
	if (Policy{}).Check() == nil || (Policy{Last: 1, Daily: -1}).Check() == nil {
		t.Error("an empty or a negative policy passes")
	}
}

func TestPruningAgainDeletesNoMore(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		policy, list, at := Policy{Rules[rng.IntN(len(Rules))]: 1}, []store.Snapshot{}, int64(1_700_000_000)
		policy[Rules[rng.IntN(len(Rules))]] += rng.IntN(9)
		for range 1 + rng.IntN(200) {
			at += rng.Int64N(1 << (8 + rng.IntN(16)))
			list = append(list, store.Snapshot{Top: store.Ino(len(list)), Created: store.Time{Sec: at}})
		}
		once, _ := kept(policy, list, time.UTC)
		if twice, _ := kept(policy, once, time.UTC); len(twice) != len(once) || slices.IndexFunc(once, func(s store.Snapshot) bool { return int(s.Top) == len(list)-1 }) < 0 {
			t.Fatalf("%v keeps %d, and then %d; or not the newest", policy, len(once), len(twice))
		}
	}
}
