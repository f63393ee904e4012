// Package crypt encrypts what a volume stores. Whatever it opens was sealed with the same key, for the same purpose,
// and has not been changed since.
package crypt

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"

	"golang.org/x/crypto/argon2"

	"cdmifs/store/internal/wire"
)

// Cipher is the name that volume.json gives all this.
const Cipher = "aes-256-gcm"

// What sealing adds: a salt to each message, and a tag to each of its parts.
const (
	SaltSize = 24
	TagSize  = 16
)

// Key is a volume's, or one that is derived from it.
type Key [32]byte

// NewKey returns a random one.
func NewKey() *Key {
	key := new(Key)
	_, _ = rand.Read(key[:]) // never fails
	return key
}

// For returns the key of one purpose. That of no key is none.
func (k *Key) For(purpose string) *Key {
	if k == nil {
		return nil
	}
	mac := hmac.New(sha256.New, k[:])
	mac.Write([]byte(purpose))
	return (*Key)(mac.Sum(nil))
}

// Message seals or opens the parts of one. It has a key of its own, so that no number of messages wears a key out.
type Message struct {
	gcm   cipher.AEAD
	nonce [12]byte
}

// Begin appends a new salt to out, and returns the message that goes with it.
func (k *Key) Begin(out []byte) ([]byte, *Message) {
	out = append(out, make([]byte, SaltSize)...)
	_, _ = rand.Read(out[len(out)-SaltSize:]) // never fails
	return out, k.Resume(out[len(out)-SaltSize:])
}

// Resume returns the message that has a salt.
func (k *Key) Resume(salt []byte) *Message {
	block, _ := aes.NewCipher(k.For(string(salt))[:]) // the sizes are right
	gcm, _ := cipher.NewGCM(block)
	return &Message{gcm: gcm}
}

// Seal appends the next part to out. Context is covered, and not included.
func (m *Message) Seal(out, part, context []byte) []byte {
	m.nonce[len(m.nonce)-1]++
	return m.gcm.Seal(out, m.nonce[:], part, context)
}

var errForged = fmt.Errorf("%w: it was changed, or is not encrypted with this volume's key", wire.ErrCorrupt)

// Open decrypts the next part in place.
func (m *Message) Open(sealed, context []byte) ([]byte, error) {
	m.nonce[len(m.nonce)-1]++
	part, err := m.gcm.Open(sealed[:0], m.nonce[:], sealed, context)
	if err != nil {
		return nil, errForged
	}
	return part, nil
}

// Seal returns a message of one part.
func (k *Key) Seal(plain, context []byte) []byte {
	salt, m := k.Begin(nil)
	return m.Seal(salt, plain, context)
}

// Open undoes Seal.
func (k *Key) Open(sealed, context []byte) ([]byte, error) {
	if len(sealed) < SaltSize {
		return nil, errForged
	}
	return k.Resume(sealed[:SaltSize]).Open(append([]byte{}, sealed[SaltSize:]...), context)
}

// ErrWrongPassphrase also stands for a Wrapped that was changed.
var ErrWrongPassphrase = errors.New("the passphrase is wrong")

// Wrapped is a key under a passphrase.
type Wrapped struct {
	KDF       string `json:"kdf"`
	Passes    uint32 `json:"passes"`
	MemoryKiB uint32 `json:"memory_kib"`
	Lanes     uint8  `json:"lanes"`
	Salt      []byte `json:"salt"`
	Sealed    []byte `json:"sealed"`
}

const kdf = "argon2id"

func (w *Wrapped) outer(passphrase []byte) *Key {
	return (*Key)(argon2.IDKey(passphrase, w.Salt, w.Passes, w.MemoryKiB, w.Lanes, uint32(len(Key{}))))
}

// Wrap uses the second choice of RFC 9106, which fits the smallest memory budget.
func (k *Key) Wrap(passphrase, context []byte) *Wrapped {
	w := &Wrapped{KDF: kdf, Passes: 3, MemoryKiB: 64 << 10, Lanes: 4, Salt: NewKey()[:16]}
	w.Sealed = w.outer(passphrase).Seal(k[:], context)
	return w
}

// Unwrap returns the key.
func (w *Wrapped) Unwrap(passphrase, context []byte) (*Key, error) {
	if w.KDF != kdf || w.Passes < 1 || w.Passes > 64 || w.MemoryKiB > 1<<20 || w.Lanes < 1 {
		return nil, fmt.Errorf("%w: the key is wrapped in a way that is unknown, or would take too long", wire.ErrCorrupt)
	}
	key, err := w.outer(passphrase).Open(w.Sealed, context)
	if err != nil || len(key) != len(Key{}) {
		return nil, ErrWrongPassphrase
	}
	return (*Key)(key), nil
}
