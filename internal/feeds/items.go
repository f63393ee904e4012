package feeds

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

// mostSpecification bounds a scope, whose regular expressions take far more memory than their text.
const mostSpecification = 8 << 10

// Items implements objects.Keeper.
func (s *Service) Items(object store.Attr) (cdmi.Metadata, error) {
	set, err := s.load(object.Ino)
	if err != nil {
		return nil, err
	}
	refusal, err := s.volume.Field(object.Ino, refusalField)
	if err != nil {
		return nil, err
	}
	items := cdmi.Metadata{"cdmi_scope_specification": set.Scope, "cdmi_results_specification": set.Results, "cdmi_notification_events": set.Events}
	if refusal != nil {
		items["org.cdmifs.queue_error"] = cdmi.Encode(string(refusal))
	}
	if object.Roles&store.IsQueue == 0 {
		return items, nil
	}
	items["cdmi_queue_type"] = cdmi.Encode(cmp.Or(set.Type, plainQueue))
	first, next, err := s.volume.QueueRange(object.Ino)
	if err != nil {
		return nil, err
	}
	items["cdmi_queueValues"] = cdmi.Encode(objects.Span(int64(first), int64(next)))
	status := cmp.Or(set.Status, halted)
	if status == processing && object.UID != set.Owner.UID {
		status = "Error: the queue's owner changed"
	}
	switch set.Type {
	case queryQueue:
		items["cdmi_query_status"] = cdmi.Encode(status)
	case notificationQueue:
		if status == processing && !s.eventsWait() {
			status = current
		}
		items["cdmi_notification_status"] = cdmi.Encode(status)
	}
	return items, nil
}

// Set implements objects.Keeper.
func (s *Service) Set(who store.Owner, object store.Attr, item string, value []byte) error {
	var err error
	switch item {
	case "cdmi_queue_dequeue":
		err = s.dequeue(object.Ino, cdmi.Word(value))
	case "cdmi_queue_type", "cdmi_scope_specification", "cdmi_results_specification", "cdmi_notification_events":
		if who, err = objects.OwnerFor(who, object); err != nil {
			return err
		}
		err = s.configure(who, object, item, value)
	default: // the system's own
		return nil
	}
	if errors.Is(err, store.ErrInvalid) || errors.Is(err, store.ErrNotPermitted) {
		refusal := fmt.Appendf(nil, "%s: %v", item, err)
		_ = s.volume.Apply(&store.Step{Ino: object.Ino, Fields: map[store.FieldName][]byte{refusalField: refusal}}) // the errno still tells
	}
	if err != nil {
		return err
	}
	return s.objects.Commit()
}

// Check implements objects.Keeper.
func (s *Service) Check(p *objects.Proposal) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	set, err := s.load(p.Object.Ino)
	if err != nil {
		return err
	}
	for _, next := range p.Items {
		if err := set.change(p.Object, next.Item, next.Value); err != nil && !errors.Is(err, store.ErrNoAttr) {
			return fmt.Errorf("%s: %w", next.Item, err)
		}
	}
	if _, err := compile(p.Object.Ino, set); err != nil {
		return invalid("%w", err)
	} else if set.Status == "" && set.Scope != nil && (set.Type == notificationQueue || set.Type == queryQueue) {
		owner, err := objects.OwnerFor(p.Who, p.Object)
		if err != nil {
			return err
		}
		return s.checkRoom(owner)
	}
	return nil
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %w", store.ErrInvalid, fmt.Errorf(format, args...))
}

// dequeue takes a count, or a range of numbers, which is safe to repeat.
func (s *Service) dequeue(ino store.Ino, word string) error {
	first, next, err := s.volume.QueueRange(ino)
	if errors.Is(err, store.ErrNotQueue) {
		return invalid("this is no queue; set cdmi_queue_type first")
	} else if err != nil {
		return err
	}
	from, to, isRange := strings.Cut(word, "-")
	a, aErr := strconv.ParseInt(strings.TrimSpace(from), 10, 64)
	b, bErr := strconv.ParseInt(strings.TrimSpace(to), 10, 64)
	switch {
	case strings.EqualFold(word, "all"):
	case aErr != nil || (isRange && (bErr != nil || b < a)):
		return invalid("%.40q is not a count, a range such as 5-9, or all", word)
	case !isRange:
		next = first + store.Seq(min(a, int64(next-first)))
	case store.Seq(a) > first:
		return invalid("values leave in order, and the oldest is number %d", first)
	default:
		next = store.Seq(min(b, math.MaxInt64-1) + 1)
	}
	return s.volume.Dequeue(ino, next)
}

func (s *Service) configure(owner store.Owner, object store.Attr, item string, value []byte) error {
	if object.Mode.Type() != store.TypeRegular || object.Roles&store.IsSealed != 0 {
		return invalid("only an empty regular file that is no job can be a queue")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	set, err := s.load(object.Ino)
	if err != nil {
		return err
	}
	before := set
	if err := set.change(object, item, value); err != nil || (item == "cdmi_queue_type" && set.Type == before.Type && s.active[object.Ino] != nil) {
		return err
	}
	// A query that waited for its scope waits for its results too, since it runs only once.
	ready := set.Scope != nil && (set.Type == notificationQueue || (set.Type == queryQueue && (set.Results != nil || item == "cdmi_queue_type")))
	if ready && set.Status == "" {
		if err := s.checkRoom(owner); err != nil {
			return err
		}
		set.Status, set.Owner, set.Since, set.After, set.Until = processing, owner, s.wantEvents(), 0, s.volume.NextIno()
	}
	f, err := compile(object.Ino, set)
	if err != nil {
		return invalid("%w", err)
	}
	if item == "cdmi_queue_type" {
		if err := s.volume.MakeQueue(object.Ino); errors.Is(err, store.ErrNotEmpty) {
			return invalid("only an empty file can become a queue")
		} else if err != nil {
			return err
		}
	}
	step := saving(object.Ino, &set)
	if set.Status == "" && before.Status == processing {
		step.Lose = store.IsEnlisted
	}
	if err := s.volume.Apply(step); err != nil {
		return err
	}
	if s.deactivate(object.Ino); set.Status == processing {
		s.activate(f)
	}
	return nil
}

func (s *Service) checkRoom(owner store.Owner) error {
	owned := 0
	for _, f := range s.active {
		alive, err := s.alive(f)
		if err != nil {
			return err
		}
		if alive && f.Owner.UID == owner.UID {
			owned++
		}
	}
	if len(s.active) >= mostFeeds && owned >= assuredFeeds {
		return invalid("%d notification and query queues are at work, which is the limit; delete one", mostFeeds)
	}
	return nil
}

func (set *settings) change(object store.Attr, item string, value []byte) error {
	if item == "cdmi_queue_type" {
		return set.setType(object, value)
	}
	return set.specify(item, value)
}

func (set *settings) setType(object store.Attr, value []byte) error {
	next, ok := plainQueue, true
	if word := cdmi.Word(value); value != nil {
		if next, ok = cdmi.Choose(word, plainQueue, notificationQueue, queryQueue); !ok {
			next, ok = cdmi.Choose("cdmi_"+word+"_queue", notificationQueue, queryQueue)
		}
	} else if object.Roles&store.IsQueue == 0 {
		return store.ErrNoAttr
	}
	if !ok {
		return invalid("the choices are %s, %s and %s", plainQueue, notificationQueue, queryQueue)
	}
	if next != set.Type || strings.HasPrefix(set.Status, "Error") {
		set.Type, set.Status = next, ""
	}
	return nil
}

// specify sets one specification. None changes once it is in use.
func (set *settings) specify(item string, saved []byte) (err error) {
	spec := map[string]*cdmi.Value{
		"cdmi_scope_specification": &set.Scope, "cdmi_results_specification": &set.Results, "cdmi_notification_events": &set.Events,
	}[item]
	var value cdmi.Value
	switch text := cdmi.DecodeText(saved); {
	case saved == nil && *spec == nil:
		return store.ErrNoAttr
	case saved == nil:
	case len(text) > mostSpecification:
		return invalid("it may have %d bytes", mostSpecification)
	case spec == &set.Events:
		var words []string
		words, err = cdmi.Words(saved)
		value = cdmi.Encode(append([]string{}, words...))
	case spec == &set.Results && len(bytes.TrimSpace(text)) == 0:
		value = cdmi.Encode("")
	default:
		value, err = cdmi.ParseJSON(saved)
	}
	if err != nil {
		return invalid("%w", err)
	}
	if set.Status != "" && (set.Type == queryQueue || (*spec != nil && !bytes.Equal(*spec, value))) {
		return fmt.Errorf("%w: it cannot change while the queue is filled; set cdmi_queue_type to queue first", store.ErrNotPermitted)
	}
	*spec = value
	return nil
}
