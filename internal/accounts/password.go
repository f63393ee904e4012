package accounts

import (
	"crypto/subtle"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/crypto/argon2"

	"cdmifs/internal/cdmi"
)

// MaxPassword bounds one, in bytes.
const MaxPassword = 1024

// Hash is a password under Argon2id.
type Hash struct {
	Passes    uint32 `json:"passes"`
	MemoryKiB uint32 `json:"memory_kib"`
	Salt      []byte `json:"salt"`
	Sum       []byte `json:"sum"`
}

func newHash() Hash { return Hash{Passes: 2, MemoryKiB: 19 << 10, Salt: random(16)} }

func (h *Hash) of(password string) []byte {
	return argon2.IDKey([]byte(password), h.Salt, max(1, h.Passes), h.MemoryKiB, 1, 32)
}

func (h *Hash) matches(password string) bool {
	return subtle.ConstantTimeCompare(h.of(password), h.Sum) == 1
}

// HashPassword takes a password as it was typed or saved: one line, with its end or without.
func HashPassword(saved []byte) (Hash, error) {
	password := strings.TrimRight(string(cdmi.DecodeText(saved)), "\r\n")
	if password == "" {
		return Hash{}, errors.New("the password is empty")
	} else if len(password) > MaxPassword || !utf8.ValidString(password) || strings.ContainsFunc(password, unicode.IsControl) {
		return Hash{}, fmt.Errorf("a password is one line of up to %d bytes of UTF-8 text", MaxPassword)
	}
	h := newHash()
	h.Sum = h.of(password)
	return h, nil
}
