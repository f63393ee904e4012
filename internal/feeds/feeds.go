// Package feeds keeps the items that make a file a queue, and fills notification
// and query queues. Each event and each match is enqueued once, crashes
// included, and only if the queue's owner may read its object.
package feeds

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

const (
	// mostFeeds bounds the notification and query queues that are at work.
	mostFeeds = 256
	// assuredFeeds is how many each user may have even so.
	assuredFeeds = 4
	// mostQueries of them walk the volume at once. They take turns, a batch at a time.
	mostQueries = 2
	retryEvery  = time.Second
	// retryFaultEvery is for a fault that is not expected to pass by itself.
	retryFaultEvery = 30 * time.Second

	settingsField store.FieldName = "feed"
	refusalField  store.FieldName = "feed-refusal"
)

type queueType string

const (
	plainQueue        queueType = "queue"
	notificationQueue queueType = "cdmi_notification_queue"
	queryQueue        queueType = "cdmi_query_queue"
)

// settings are what a queue's file records.
type settings struct {
	Type    queueType  `json:"type,omitempty"`
	Scope   cdmi.Value `json:"scope,omitempty"`
	Results cdmi.Value `json:"results,omitempty"`
	Events  cdmi.Value `json:"events,omitempty"`

	// Status is empty until the queue has begun to be filled.
	Status string      `json:"status,omitempty"`
	Owner  store.Owner `json:"owner"`
	// Since is the first event for a notification queue.
	Since store.Seq `json:"since,omitempty"`
	// A query has looked at the inodes up to After, and stops before Until.
	After store.Ino `json:"after,omitempty"`
	Until store.Ino `json:"until,omitempty"`
}

// The statuses, beside those that start with Error.
const (
	processing = "Processing"
	current    = "Current"
	halted     = "Halted"
)

// feed is a queue that is being filled. It is replaced, never changed.
type feed struct {
	settings
	ino     store.Ino
	scope   cdmi.Scope
	results cdmi.Results
	kinds   store.EventKind
}

// Service implements objects.Keeper for queues.
type Service struct {
	objects *objects.Service
	volume  *store.Volume
	log     *slog.Logger

	// mu is held for every change to a feed's settings or its queue.
	mu     sync.Mutex
	active map[store.Ino]*feed
	// unread holds the enlisted inodes that an outage has kept Start from reading. Any may want any event.
	unread []store.Ino

	querying chan struct{}
	ctx      context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// New returns a service that answers for queues, and fills none until Start.
func New(view *objects.Service, log *slog.Logger) *Service {
	s := &Service{objects: view, volume: view.Volume, log: log, active: map[store.Ino]*feed{}, querying: make(chan struct{}, mostQueries)}
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s
}

// Start takes up the queues among the enlisted inodes. It must come before any change to the volume.
func (s *Service) Start(enlisted []store.Ino) {
	s.mu.Lock()
	s.unread = enlisted
	s.mu.Unlock()
	_ = s.takeUp() // after an outage, the next call does the rest
	s.running.Go(func() {
		if s.persist(s.takeUp) {
			s.notify()
		}
	})
}

// takeUp activates the feeds among the unread inodes. It fails only in an outage.
func (s *Service) takeUp() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.wantEvents()
	for ; len(s.unread) > 0; s.unread = s.unread[1:] {
		err := s.takeUpOne(s.unread[0])
		if isOutage(err) {
			return err
		}
		if err != nil {
			s.log.Error("a queue is no longer filled", "inode", s.unread[0], "cause", err)
		}
	}
	return nil
}

func (s *Service) takeUpOne(ino store.Ino) error {
	set, err := s.load(ino)
	if err != nil || set.Status != processing || s.active[ino] != nil { // its owner may have set it up anew
		return err
	}
	f, err := compile(ino, set)
	if err != nil {
		return err
	}
	s.activate(f)
	return nil
}

// Stop ends the filling. What is left of it goes on at the next start.
func (s *Service) Stop() {
	s.stop()
	s.running.Wait()
}

func (s *Service) load(ino store.Ino) (set settings, err error) {
	stored, err := s.volume.Field(ino, settingsField)
	if stored != nil && json.Unmarshal(stored, &set) != nil {
		err = fmt.Errorf("settings of queue %d: %w", ino, store.ErrCorrupt)
	}
	return set, err
}

// saving returns the step that records a queue's settings.
func saving(ino store.Ino, set *settings) *store.Step {
	step := &store.Step{Ino: ino, Fields: map[store.FieldName][]byte{settingsField: cdmi.Encode(set), refusalField: nil}}
	if set.Status == processing {
		step.Gain = store.IsEnlisted
	} else if set.Status != "" {
		step.Lose = store.IsEnlisted
	}
	return step
}

func compile(ino store.Ino, set settings) (f *feed, err error) {
	f = &feed{settings: set, ino: ino, results: cdmi.Results{"objectID": nil, "parentURI": nil, "objectName": nil}}
	if set.Scope != nil {
		f.scope, err = cdmi.ParseScope(set.Scope)
	}
	if set.Results != nil && err == nil {
		f.results, err = cdmi.ParseResults(set.Results)
	}
	if err == nil {
		f.kinds, err = parseEvents(set.Events)
	}
	return f, err
}

func (s *Service) activate(f *feed) {
	s.active[f.ino] = f
	if s.wantEvents(); f.Type == queryQueue {
		s.running.Go(func() { s.query(f) })
	}
}

func (s *Service) deactivate(ino store.Ino) {
	delete(s.active, ino)
	s.wantEvents()
}

func (s *Service) wantEvents() (next store.Seq) {
	var kinds store.EventKind
	if len(s.unread) > 0 {
		kinds = ^kinds
	}
	for _, f := range s.active {
		if f.Type == notificationQueue {
			kinds |= f.kinds
		}
	}
	return s.volume.WantEvents(kinds)
}

// alive ends a feed whose queue was deleted, given away or damaged. The caller holds s.mu.
func (s *Service) alive(f *feed) (bool, error) {
	if s.active[f.ino] != f {
		return false, nil
	}
	attr, err := s.volume.Attr(f.ino)
	switch {
	case errors.Is(err, store.ErrStale):
	case errors.Is(err, store.ErrCorrupt):
		s.log.Error("a queue is no longer filled", "inode", f.ino, "cause", err)
	case err != nil:
		return false, err
	case attr.Links > 0 && attr.UID == f.Owner.UID:
		return true, nil
	default:
		set := f.settings
		set.Status = "Error: the queue's owner changed"
		if err := s.volume.Apply(saving(f.ino, &set)); err != nil && !errors.Is(err, store.ErrStale) {
			return false, err
		}
	}
	s.deactivate(f.ino)
	return false, nil
}

func isOutage(err error) bool { return errors.Is(err, store.ErrUnreachable) }

// persist repeats work until it succeeds. It returns false if the service stops first.
func (s *Service) persist(work func() error) bool {
	logged := false
	for {
		err := work()
		if err == nil || s.ctx.Err() != nil {
			return err == nil
		}
		delay := retryEvery
		if !isOutage(err) && !errors.Is(err, store.ErrNoSpace) {
			delay = retryFaultEvery
			if !logged {
				s.log.Error("queues cannot be filled, and that is tried again", "cause", err)
			}
			logged = true
		}
		if !s.sleep(delay) {
			return false
		}
	}
}

func (s *Service) sleep(d time.Duration) bool {
	select {
	case <-s.ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// result returns the value that reports an object.
func (f *feed) result(o *objects.Object) store.Put {
	value := f.results.Of(o)
	if len(value) > store.MaxQueueValue {
		value = cdmi.Results{"objectID": nil}.Of(o)
	}
	return store.Put{Queue: f.ino, Value: value, Type: objects.JSONValue}
}
