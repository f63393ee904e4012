// Package upload keeps the parts of values that arrive in pieces. Parts belong to one user and survive a
// restart, and nobody sees any of a value before all of it is there. What rests too long is removed.
package upload

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"time"

	"cdmifs/internal/objects"
	"cdmifs/store"
)

// The limits of one user's open uploads, and of the parts of one.
const (
	MaxOpen  = 1000
	MaxParts = 10_000
)

// DefaultTimeout is how long an upload may rest.
const DefaultTimeout = 24 * time.Hour

// Each user's open uploads lie on a shelf of their own, and all finished ones on another.
const (
	shelfPrefix   = "uploads-"
	finishedShelf = shelfPrefix + "finished"
)

// Service keeps the uploads of one volume.
type Service struct {
	volume  *store.Volume
	keeper  store.Actor
	log     *slog.Logger
	timeout time.Duration
	turns   *[64]sync.Mutex
	wake    chan struct{}
}

// New returns a service that removes nothing until Expire runs.
func New(v *store.Volume, timeout time.Duration, log *slog.Logger) *Service {
	return &Service{volume: v, keeper: v.As(store.Owner{}).Quiet(), log: log, timeout: timeout, turns: new([64]sync.Mutex), wake: make(chan struct{}, 1)}
}

// Promised returns the service for parts whose room has been promised.
func (s Service) Promised() *Service {
	s.keeper = s.keeper.Promised()
	return &s
}

// key names an upload. Its start is the same for all of one user to one place.
type key struct{ shelf, name string }

func digest(format string, args ...any) string {
	sum := sha256.Sum256(fmt.Appendf(nil, format, args...))
	return hex.EncodeToString(sum[:16])
}

func keyOf(by store.Claimant, place store.Place, id string) key {
	return key{fmt.Sprintf("%s%x", shelfPrefix, by), digest("%d %d %s", by, place.Dir, place.Name) + digest("%s", id)}
}

func (s *Service) lock(name string) (unlock func()) {
	sum := sha256.Sum256([]byte(name))
	turn := &s.turns[int(sum[0])%len(s.turns)]
	turn.Lock()
	return turn.Unlock
}

// find returns what a directory has under a name, or the zero Attr.
func (s *Service) find(dir store.Ino, name string) (store.Attr, error) {
	if dir == 0 {
		return store.Attr{}, nil
	}
	attr, err := s.volume.Lookup(dir, name)
	if errors.Is(err, store.ErrNotFound) {
		err = nil
	}
	return attr, err
}

// shelf makes one if need be.
func (s *Service) shelf(name string) (store.Attr, error) {
	attr, err := s.keeper.Create(store.Private, name, store.Spec{Mode: store.TypeDir | 0o700})
	if errors.Is(err, store.ErrExists) {
		return s.volume.Lookup(store.Private, name)
	}
	return attr, err
}

// open returns an upload that has not expired, or the zero Attr. The caller holds its lock.
func (s *Service) open(k key) (shelf, upload store.Attr, err error) {
	shelf, err = s.find(store.Private, k.shelf)
	if err != nil {
		return shelf, store.Attr{}, err
	}
	upload, err = s.find(shelf.Ino, k.name)
	if err != nil || upload.Ino == 0 {
		return shelf, store.Attr{}, err
	}
	deadline, err := s.deadline(&upload)
	if err != nil {
		return shelf, store.Attr{}, err
	}
	if time.Now().After(deadline) {
		return shelf, store.Attr{}, s.remove(shelf.Ino, k.name, &upload)
	}
	return shelf, upload, nil
}

// begin makes an upload, which is a directory of parts or one file.
func (s *Service) begin(k key, kind store.Mode, kept bool) (shelf, upload store.Attr, err error) {
	shelf, err = s.shelf(k.shelf)
	if err != nil {
		return shelf, upload, err
	}
	if shelf.Entries >= MaxOpen && !kept {
		return shelf, upload, objects.Invalid(
			"you have %d open uploads, which is the limit; finish some, or let them expire", MaxOpen)
	}
	select {
	case s.wake <- struct{}{}:
	default:
	}
	upload, err = s.keeper.Create(shelf.Ino, k.name, store.Spec{Mode: kind | 0o700})
	return shelf, upload, err
}

func (s *Service) remove(shelf store.Ino, name string, upload *store.Attr) error {
	return s.keeper.RemoveTree(context.Background(), shelf, store.Entry{Name: name, Ino: upload.Ino, Type: upload.Mode.Type()})
}

// deadline returns when an upload expires. An upload whose record is damaged can never finish, so it expires too.
func (s *Service) deadline(upload *store.Attr) (time.Time, error) {
	record, err := s.load(upload.Ino)
	if err != nil && !errors.Is(err, store.ErrCorrupt) {
		return time.Time{}, err
	}
	if record.Kept {
		return time.Now().Add(s.timeout), nil
	}
	return upload.Ctime.Go().Add(s.timeout), nil
}

// firstAt returns one of a user's open uploads to a place. It has no name if there is none.
func (s *Service) firstAt(by store.Claimant, place store.Place) (key, error) {
	k := keyOf(by, place, "")
	shelf, err := s.find(store.Private, k.shelf)
	if err != nil || shelf.Entries == 0 {
		return key{}, err
	}
	start := k.name[:len(k.name)/2]
	next, err := s.volume.EntriesByName(shelf.Ino, start, 1)
	if err != nil || len(next) == 0 || !strings.HasPrefix(next[0].Name, start) {
		return key{}, err
	}
	return key{k.shelf, next[0].Name}, nil
}

// Pending reports whether a user has any open upload to a place.
func (s *Service) Pending(by store.Claimant, place store.Place) (bool, error) {
	k, err := s.firstAt(by, place)
	return k.name != "", err
}

// Drop discards them.
func (s *Service) Drop(by store.Claimant, place store.Place) error {
	for {
		k, err := s.firstAt(by, place)
		if err != nil || k.name == "" {
			return err
		}
		if err := s.drop(k); err != nil {
			return err
		}
	}
}

func (s *Service) drop(k key) error {
	defer s.lock(k.name)()
	shelf, upload, err := s.open(k)
	if err != nil || upload.Ino == 0 {
		return err
	}
	return s.remove(shelf.Ino, k.name, &upload)
}

// Touch reports whether an upload is open, and starts its time anew.
func (s *Service) Touch(by store.Claimant, place store.Place, id string) (bool, error) {
	k := keyOf(by, place, id)
	defer s.lock(k.name)()
	_, upload, err := s.open(k)
	if upload.Ino != 0 {
		_, err = s.keeper.SetAttr(upload.Ino, store.Change{})
	}
	return upload.Ino != 0, err
}

// DropAll discards every open upload of the users that it picks.
func (s *Service) DropAll(picks func(store.Claimant) bool) error {
	ctx := context.Background()
	return s.volume.EachName(ctx, store.Private, func(shelf store.Entry) error {
		number, isShelf := strings.CutPrefix(shelf.Name, shelfPrefix)
		if by, err := strconv.ParseUint(number, 16, 64); isShelf && err == nil && picks(store.Claimant(by)) {
			return s.keeper.RemoveTree(ctx, store.Private, shelf)
		}
		return nil
	})
}

// Stage lends use a file that lasts from one request to the next, until use says that it is done with it.
func (s *Service) Stage(by store.Claimant, place store.Place, id string, use func(*store.File) (done bool, err error)) error {
	k := keyOf(by, store.Place{Dir: place.Dir, Name: "/" + place.Name}, id) // no set of parts has such a place
	defer s.lock(k.name)()
	shelf, staged, err := s.open(k)
	if err == nil && staged.Ino == 0 {
		shelf, staged, err = s.begin(k, store.TypeRegular, false)
	}
	if err != nil {
		return err
	}
	file, err := s.keeper.OpenFile(staged.Ino, true)
	if err != nil {
		return err
	}
	defer file.Close()
	done, err := use(file)
	switch {
	case errors.Is(err, store.ErrNoSpace): // A file that does not fit would only keep the disk full.
	case !done, errors.Is(err, store.ErrUnreachable): // After an outage the same request can still succeed.
		return err
	}
	return errors.Join(err, s.remove(shelf.Ino, k.name, &staged))
}
