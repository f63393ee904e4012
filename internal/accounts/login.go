package accounts

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	"cdmifs/internal/objects"
)

// Why a login is refused.
var (
	ErrWrong     = errors.New("the user or the password is wrong")
	ErrThrottled = errors.New("too many logins have failed; wait a few seconds")
)

const (
	// An address may fail so often for one name, and for all names, and then once in each interval.
	failuresForName, failuresForAll = 10, 50
	failureInterval                 = 2 * time.Second
	mostRemembered                  = 1 << 15
)

// origin is an address with a name, or with none for all.
type origin struct {
	from netip.Prefix
	name string
}

type logins struct {
	secret []byte
	// hashing holds a token while the one slow hash runs.
	hashing  chan struct{}
	failures map[origin]*rate.Limiter // guarded by Service.mu
}

func newLogins() logins {
	return logins{secret: random(32), hashing: make(chan struct{}, 1), failures: map[origin]*rate.Limiter{}}
}

func (l *logins) throttled(o origin) bool { return l.failures[o] != nil && l.failures[o].Tokens() < 1 }

func (l *logins) fail(o origin, burst int) {
	for other := range l.failures {
		if len(l.failures) < mostRemembered {
			break
		}
		delete(l.failures, other)
	}
	if l.failures[o] == nil {
		l.failures[o] = rate.NewLimiter(rate.Every(failureInterval), burst)
	}
	l.failures[o].Allow()
}

// Login returns the user who has a name and a password. Only the first time is slow.
func (s *Service) Login(ctx context.Context, from netip.Addr, name, password string) (objects.User, error) {
	network, _ := from.Unmap().Prefix(min(64, from.Unmap().BitLen())) // one host has a whole /64
	one, all := origin{network, ":" + name[:min(len(name), mostName+1)]}, origin{from: network}
	mac := hmac.New(sha256.New, s.secret)
	mac.Write([]byte(password))
	proof := mac.Sum(nil)
	if user, r, err := s.recall(one, all, name, proof); r == nil {
		return user, err
	}
	select {
	case s.hashing <- struct{}{}:
		defer func() { <-s.hashing }()
	case <-ctx.Done():
		return objects.User{}, ctx.Err()
	}
	user, r, err := s.recall(one, all, name, proof) // another request may have settled it meanwhile
	if r == nil {
		return user, err
	}
	right := r.Password.matches(password)
	s.mu.Lock()
	defer s.mu.Unlock()
	if !right || s.byName[name] != r {
		s.fail(one, failuresForName)
		s.fail(all, failuresForAll)
		return objects.User{}, ErrWrong
	}
	r.proof = proof
	return s.userOf(r), nil
}

// recall answers without the slow hash if it can, and otherwise returns the record to check against.
func (s *Service) recall(one, all origin, name string, proof []byte) (objects.User, *record, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.load()
	switch r := s.byName[name]; {
	case err != nil:
		return objects.User{}, nil, err
	case s.throttled(one): // the right password too, or else guessing could go on at full speed
		return objects.User{}, nil, ErrThrottled
	case r != nil && hmac.Equal(r.proof, proof):
		return s.userOf(r), nil, nil
	case s.throttled(all):
		s.fail(one, failuresForName)
		return objects.User{}, nil, ErrThrottled
	case r == nil: // it takes as long, so that names cannot be told apart
		return objects.User{}, &record{Password: newHash()}, nil
	default:
		return objects.User{}, r, nil
	}
}
