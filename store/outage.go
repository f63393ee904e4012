package store

import (
	"errors"

	"cdmifs/store/internal/outage"
)

// Outage says why one of the volume's servers cannot be used at present, or returns nil. It asks no server.
func (v *Volume) Outage() error { return v.outageNow() }

// IsRefusal reports whether an ErrUnreachable is a server's considered answer, such as to a wrong password.
func IsRefusal(err error) bool { return errors.Is(err, outage.ErrRefused) }
