package objects

import (
	"errors"
	"fmt"

	"cdmifs/store"
)

// Commit makes a change durable. An outage does not undo the change, and the error says so.
func (s *Service) Commit() error {
	err := s.Volume.Commit()
	if errors.Is(err, store.ErrUnreachable) {
		return fmt.Errorf("the change is made, but is not yet safe: %w", err)
	}
	return err
}

// CheckCommits precedes a change that is not safe to repeat. It refuses one that is known not to become durable.
func (s *Service) CheckCommits() error {
	if s.Volume.Outage() == nil {
		return nil
	}
	if err := s.Volume.Commit(); err != nil {
		return fmt.Errorf("%w; nothing was changed", err)
	}
	return nil
}
