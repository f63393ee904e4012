package upload

import (
	"context"
	"strings"
	"time"

	"cdmifs/store"
)

const (
	// A disk with less than minRoom counts as full. It is looked at every roomInterval while there are uploads.
	minRoom      = 1 << 20
	roomInterval = 2 * time.Second
	// stagedRest is how long a staged file may rest on a full disk. Its client can always send it again.
	stagedRest = 10 * time.Second
)

// Expire removes uploads as their time runs out, until ctx is done. It sleeps while there are none.
func (s *Service) Expire(ctx context.Context) {
	for ctx.Err() == nil {
		next, err := s.sweep(ctx)
		if err != nil && ctx.Err() == nil {
			s.log.Error("expired uploads cannot be removed", "cause", err)
			next = time.Now().Add(s.timeout)
		}
		if next.IsZero() {
			select {
			case <-ctx.Done():
			case <-s.wake:
			}
			next = time.Now().Add(s.timeout)
		}
		s.sleepWhileRoom(ctx, max(time.Until(next), s.timeout/16)) // A new upload expires later still.
	}
}

// sleepWhileRoom returns after a time, or sooner if the disk is full.
func (s *Service) sleepWhileRoom(ctx context.Context, length time.Duration) {
	end := time.After(length)
	for {
		select {
		case <-ctx.Done():
			return
		case <-end:
			return
		case <-time.After(roomInterval):
		}
		if s.isDiskFull() {
			return
		}
	}
}

func (s *Service) isDiskFull() bool {
	room, err := s.volume.Room()
	return err == nil && room.Free < minRoom
}

// sweep returns the earliest deadline of what is left.
func (s *Service) sweep(ctx context.Context) (next time.Time, err error) {
	full := s.isDiskFull()
	err = s.volume.EachEntry(ctx, store.Private, 0, func(shelf store.Entry) error {
		if !strings.HasPrefix(shelf.Name, shelfPrefix) {
			return nil
		}
		return s.volume.EachEntry(ctx, shelf.Ino, 1, func(e store.Entry) error {
			defer s.lock(e.Name)()
			_, upload, err := s.open(key{shelf.Name, e.Name})
			if err != nil || upload.Ino == 0 {
				return err
			}
			isStaged := !upload.Mode.IsDir()
			if full && isStaged && time.Since(upload.Ctime.Go()) > stagedRest {
				return s.remove(shelf.Ino, e.Name, &upload)
			}
			deadline, err := s.deadline(&upload)
			if err != nil {
				return err
			}
			if next.IsZero() || deadline.Before(next) {
				next = deadline
			}
			return nil
		})
	})
	return next, err
}
