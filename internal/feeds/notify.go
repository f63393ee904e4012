package feeds

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

const (
	// gatherFor lets events pile up, so that a backup wakes this goroutine seldom.
	gatherFor   = 25 * time.Millisecond
	batchEvents = 256
	batchBytes  = 1 << 20
)

var eventKinds = map[string]store.EventKind{
	"cdmi_create_processing": store.Creating, "cdmi_create_complete": store.Created, "cdmi_read": store.Read,
	"cdmi_modify_processing": store.Modifying, "cdmi_modify_complete": store.Modified, "cdmi_rename": store.Renamed,
	"cdmi_copy": store.Copied, "cdmi_reference": store.Linked, "cdmi_delete": store.Deleted, "cdmi_snapshot": store.Snapshotted,
}

func parseEvents(list cdmi.Value) (kinds store.EventKind, err error) {
	names, err := cdmi.Words(list)
	if len(names) == 0 {
		names = slices.Collect(maps.Keys(eventKinds))
	}
	for _, name := range names {
		kind := eventKinds["cdmi_"+strings.TrimPrefix(strings.ToLower(name), "cdmi_")]
		if kinds |= kind; kind == 0 {
			return 0, fmt.Errorf("unknown event %.60q; the choices are %s", name, strings.Join(slices.Sorted(maps.Keys(eventKinds)), ", "))
		}
	}
	return kinds, err
}

func eventFields(e *store.Event) cdmi.Metadata {
	fields := cdmi.Metadata{
		"cdmi_event_result": cdmi.Encode("200 OK"), "cdmi_event_user": cdmi.Encode(strconv.FormatUint(uint64(e.By), 10)),
		"cdmi_event_time": cdmi.Encode(cdmi.FormatTime(time.Unix(e.Time.Sec, int64(e.Time.Nsec)))),
	}
	for name, kind := range eventKinds {
		if kind == e.Kind {
			fields["cdmi_event"] = cdmi.Encode(name)
		}
	}
	return fields
}

// notify delivers events for as long as the service runs. It sleeps while there are none.
func (s *Service) notify() {
	for s.ctx.Err() == nil {
		events, damage := s.volume.Events(batchEvents)
		if damage != nil {
			s.log.Error("a notification was lost", "cause", damage)
		}
		if len(events) > 0 && !s.deliver(events) {
			s.volume.WantEvents(0)
			return
		}
		if len(events) < batchEvents {
			if waiting, _ := s.volume.Events(1); len(waiting) == 0 {
				select {
				case <-s.ctx.Done():
				case <-s.volume.EventsWaiting():
				}
			}
			s.sleep(gatherFor)
		}
	}
}

// subscriber is a notification queue with the rights that its owner has now.
type subscriber struct {
	*feed
	who store.Actor
}

func (s *Service) subscribers() (all []subscriber) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.active {
		if f.Type == notificationQueue && s.alive(f) {
			all = append(all, subscriber{f, s.objects.Account(f.Owner)})
		}
	}
	return all
}

// deliver drops events and enqueues their results in one step.
func (s *Service) deliver(events []store.Event) bool {
	var step store.Step
	subscribers, bytes := s.subscribers(), 0
	for ; step.Delivered < len(events) && bytes < batchBytes; step.Delivered++ {
		e := &events[step.Delivered]
		for _, sub := range subscribers {
			if o := s.matching(sub, e); o != nil {
				step.Put = append(step.Put, sub.result(o))
				bytes += len(step.Put[len(step.Put)-1].Value)
			}
		}
	}
	return s.ctx.Err() == nil && s.persist(func() error {
		step.Put = slices.DeleteFunc(step.Put, func(put store.Put) bool { return s.active[put.Queue] == nil })
		return s.volume.Apply(&step)
	})
}

func (s *Service) matching(sub subscriber, e *store.Event) *objects.Object {
	if sub.kinds&e.Kind == 0 || e.Seq < sub.Since {
		return nil
	}
	o := s.objects.ObjectOf(s.ctx, sub.who, e)
	if o.Extra = func() cdmi.Metadata { return eventFields(e) }; !sub.scope.Matches(o) {
		return nil
	}
	// A condition such as "this item is absent" must not hold because of a fault.
	if _, err := sub.who.Witness(e); o.Err != nil || (err != nil && sub.who.UID != 0) {
		return nil
	}
	return o
}
