package jobsd

import (
	"context"
	"testing"
	"time"

	"cdmifs/store"
)

func TestOneUsersJobsLeaveOthersATurn(t *testing.T) {
	const ann, bob = 1, 2
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	pool := newSlotPool()
	var anns []func()
	for release := pool.tryAcquire(ann, minWeight); release != nil; release = pool.tryAcquire(ann, minWeight) {
		anns = append(anns, release)
	}
	if len(anns) != 16 {
		t.Fatalf("one user has %d jobs at work", len(anns))
	}
	if pool.tryAcquire(bob, weight(MaxValue)) != nil {
		t.Error("a heavy job goes beyond the shared slots")
	}
	bobs := pool.tryAcquire(bob, minWeight)
	if bobs == nil || pool.tryAcquire(bob, minWeight) == nil {
		t.Fatal("another user has to wait")
	}
	for name, free := range map[string]func(){"his own turn": bobs, "a shared slot": anns[0]} {
		time.AfterFunc(10*time.Millisecond, free)
		if _, err := pool.acquire(ctx, bob, minWeight); err != nil {
			t.Errorf("he does not get %s: %v", name, err)
		}
	}
	stop()
	if _, err := pool.acquire(ctx, bob, minWeight); err == nil {
		t.Error("a job got a slot that was not free")
	}
}

func TestOneUsersJobsLeaveOthersRoom(t *testing.T) {
	const ann, bob = 1, 2
	d := &Daemon{live: map[store.Ino]*job{}}
	fill := func(uid uint32) (started int) {
		for ; started <= mostJobs && !d.isCrowded(uid); started++ {
			d.live[store.Ino(len(d.live))] = &job{record: record{Owner: store.Owner{UID: uid}}}
		}
		return started
	}
	anns := fill(ann)
	bobs := fill(bob)
	if anns != 10_000 || bobs != 16 {
		t.Errorf("the first user starts %d jobs, and the next %d", anns, bobs)
	}
}
