package objects

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

const (
	periodItem     = "cdmi_retention_period"
	autodeleteItem = "cdmi_retention_autodelete"
)

func firstOf(own, inherited cdmi.Value) cdmi.Value {
	if own != nil {
		return own
	}
	return inherited
}

func (o *Object) locks() (own, sum store.Lock) {
	own, sum, err := o.service.Volume.Locks(o.Ino)
	o.note(err)
	sum.Autodelete = own.Autodelete
	return own, sum
}

func lockItem(l *store.Lock, item string) cdmi.Value {
	switch {
	case item == periodItem && l.Until != store.Time{}:
		return cdmi.Encode(cdmi.FormatTime(l.From.Go()) + "/" + cdmi.FormatTime(l.Until.Go()))
	case item == autodeleteItem && l.Autodelete:
		return cdmi.Encode("true")
	case item != periodItem && item != autodeleteItem && len(l.Holds) > 0:
		return cdmi.Encode(l.Holds)
	}
	return nil
}

// ParseLockItem returns the change that setting an item of retention asks for, or removing it if value is nil.
func ParseLockItem(item string, value []byte) (change func(*store.Lock), err error) {
	text := cdmi.Word(value)
	switch {
	case item == periodItem && value == nil:
		change = func(l *store.Lock) { l.From, l.Until = store.Time{}, store.Time{} }
	case item == periodItem:
		var from, until time.Time
		from, until, err = cdmi.ParsePeriod(text, time.Now())
		change = func(l *store.Lock) { l.From, l.Until = LockTime(from), LockTime(until) }
	case item == autodeleteItem:
		wanted, parseErr := strconv.ParseBool(strings.ToLower(text))
		if change = func(l *store.Lock) { l.Autodelete = wanted }; parseErr != nil && value != nil {
			err = fmt.Errorf("%.40q is neither true nor false", text)
		}
	case value != nil && !strings.HasPrefix(text, "[") && !strings.HasPrefix(text, "{"): // one more
		change = func(l *store.Lock) { l.Holds = append(l.Holds, text) }
	default:
		var holds []string
		if members, isObject := cdmi.AsObject([]byte(text)); isObject {
			holds = slices.Collect(maps.Keys(members))
		} else if value != nil {
			holds, err = cdmi.Words([]byte(text))
		}
		if change = func(l *store.Lock) { l.Holds = holds }; err == nil && holds == nil && strings.Trim(text, "[]{} ") != "" {
			err = fmt.Errorf("%.40q is no array of names", text)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %s: %w", store.ErrInvalid, item, err)
	}
	return change, nil
}

// LockTime keeps as much of t as CDMI shows, so that a period that is read can be set again.
func LockTime(t time.Time) store.Time { return store.TimeOf(t.Truncate(time.Microsecond)) }

func (s *Service) setLock(who store.Actor, object store.Attr, item string, value []byte) error {
	own, _, err := s.Volume.Locks(object.Ino)
	if err != nil {
		return err
	} else if value == nil && lockItem(&own, item) == nil {
		return store.ErrNoAttr
	}
	change, err := ParseLockItem(item, value)
	if err != nil {
		return err
	}
	return who.Retain(object.Ino, change)
}
