// Package accounts keeps the users who reach a volume over the network, and checks their passwords.
// No password is stored, and nobody can guess at one quickly.
package accounts

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

const (
	mostAccounts, mostName, mostGroups = 10_000, 64, 1024
	// rightsLast is how long the host's groups are trusted not to have changed.
	rightsLast = 10 * time.Second

	accountFields store.FieldName = "user/"
)

// Account is what may be shown of a user.
type Account struct {
	Name string `json:"name"`
	store.Owner
	// HostGroup makes the host's choice of the first group win over GID, if it knows the uid.
	HostGroup   bool     `json:"host_group,omitempty"`
	Groups      []uint32 `json:"groups,omitempty"`
	Admin       bool     `json:"admin,omitempty"`
	CrossDomain bool     `json:"cross_domain,omitempty"`
	AccessKey   string   `json:"access_key,omitempty"`
}

type record struct {
	Account
	Password  Hash           `json:"password"`
	SecretKey string         `json:"secret_key,omitempty"`
	Claimant  store.Claimant `json:"claimant"`

	// These are guarded by Service.mu, and go with any change to the record.
	proof    []byte // of the password that was last verified
	user     objects.User
	resolved time.Time
}

// Service answers for the accounts of one volume.
type Service struct {
	objects    *objects.Service
	mu         sync.Mutex
	byName     map[string]*record
	generation uint64 // the volume's when they were read
	logins
}

// New reads nothing yet.
func New(view *objects.Service) *Service { return &Service{objects: view, logins: newLogins()} }

// load is called with s.mu held.
func (s *Service) load() error {
	generation := s.objects.Volume.Generation()
	if s.byName != nil && s.generation == generation {
		return nil
	}
	all := map[string]*record{}
	err := s.objects.Volume.EachField(store.Private, accountFields, func(name store.FieldName, value []byte) error {
		r := new(record)
		if json.Unmarshal(value, r) != nil {
			return fmt.Errorf("record of %s: %w", name, store.ErrCorrupt)
		}
		if old := s.byName[r.Name]; old != nil && bytes.Equal(cdmi.Encode(old), cdmi.Encode(r)) { // its password stays verified
			r = old
		}
		all[r.Name] = r
		return nil
	})
	if err == nil {
		s.byName, s.generation = all, generation
	}
	return err
}

// CheckName says why text cannot name a user.
func CheckName(name string) error {
	if name == "" || len(name) > mostName || !utf8.ValidString(name) ||
		strings.ContainsFunc(name, func(r rune) bool { return r == ':' || unicode.IsSpace(r) || !unicode.IsPrint(r) }) {
		return objects.Invalid("a user's name is 1 to %d bytes of text with no colon and no space", mostName)
	}
	return nil
}

// change replaces a record durably. It is nil where there is none.
func (s *Service) change(name string, edit func(old *record) (*record, error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.load(); err != nil {
		return err
	}
	next, err := edit(s.byName[name])
	var stored []byte
	if err == nil && next != nil {
		stored, err = json.Marshal(next)
	}
	if err == nil {
		err = s.objects.Volume.Apply(&store.Step{Ino: store.Private, Fields: map[store.FieldName][]byte{accountFields + store.FieldName(name): stored}})
	}
	if err != nil {
		return err
	} else if s.byName[name] = next; next == nil {
		delete(s.byName, name)
	}
	return s.objects.Commit()
}

// Add makes a user.
func (s *Service) Add(account Account, password Hash) error {
	return s.change(account.Name, func(old *record) (*record, error) {
		if old != nil {
			return nil, objects.Because(store.ErrExists, "the user %q exists; `cdmifs user password` changes the password", account.Name)
		} else if len(s.byName) >= mostAccounts || len(account.Groups) > mostGroups {
			return nil, objects.Invalid("a volume may have %d users, each with %d groups", mostAccounts, mostGroups)
		}
		const apartFromUIDs = 1 << 63
		return &record{Account: account, Password: password, Claimant: store.Claimant(binary.BigEndian.Uint64(random(8)) | apartFromUIDs)}, CheckName(account.Name)
	})
}

func random(count int) []byte {
	bytes := make([]byte, count)
	_, _ = rand.Read(bytes) // never fails
	return bytes
}

// edit changes a copy of an existing record. Returning false removes it.
func (s *Service) edit(name string, change func(*record) (keep bool)) error {
	return s.change(name, func(old *record) (*record, error) {
		if old == nil {
			return nil, objects.Because(store.ErrNotFound, "there is no user %q; `cdmifs user list` shows them", name)
		}
		next := &record{Account: old.Account, Password: old.Password, SecretKey: old.SecretKey, Claimant: old.Claimant}
		if !change(next) {
			return nil, nil
		}
		return next, nil
	})
}

// Remove deletes a user. Their files stay.
func (s *Service) Remove(name string) error { return s.edit(name, func(*record) bool { return false }) }

// SetPassword replaces a user's.
func (s *Service) SetPassword(name string, password Hash) error {
	return s.edit(name, func(r *record) bool { r.Password = password; return true })
}

// Key is what signs requests.
type Key struct {
	Access string `json:"access_key"`
	Secret string `json:"secret_key"`
}

// NewKey gives a user a key, in the place of any that they had.
func (s *Service) NewKey(name string) (Key, error) {
	key := Key{rand.Text()[:20], rand.Text() + rand.Text()[:14]}
	return key, s.edit(name, func(r *record) bool { r.AccessKey, r.SecretKey = key.Access, key.Secret; return true })
}

// List returns the users in order.
func (s *Service) List() (all []Account, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	err = s.load()
	for _, name := range slices.Sorted(maps.Keys(s.byName)) {
		all = append(all, s.byName[name].Account)
	}
	return all, err
}

// userOf is called with s.mu held. A user has the groups of the account and those that the host gives the uid.
func (s *Service) userOf(r *record) objects.User {
	if time.Since(r.resolved) > rightsLast {
		who := s.objects.Account(r.Owner, r.Groups...)
		if !r.HostGroup {
			who = s.objects.Volume.As(r.Owner, who.Groups()...)
		}
		if r.Admin {
			who = who.Admin()
		}
		r.user, r.resolved = objects.User{Actor: who, Name: r.Name, IsAdmin: r.Admin, CrossDomain: r.Admin || r.CrossDomain, Claimant: r.Claimant}, time.Now()
	}
	return r.user
}

// Signer returns the user of an access key, if signed accepts its secret.
func (s *Service) Signer(access string, signed func(secret string) bool) (objects.User, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.load(); err != nil {
		return objects.User{}, err
	}
	for _, r := range s.byName {
		if r.AccessKey == access && access != "" && signed(r.SecretKey) {
			return s.userOf(r), nil
		}
	}
	return objects.User{}, ErrWrong
}
