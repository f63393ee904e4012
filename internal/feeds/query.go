package feeds

import (
	"errors"
	"fmt"

	"cdmifs/store"
)

const batchInodes = 256

// query looks at each inode that existed when it began, and records how far it is with each batch.
func (s *Service) query(f *feed) {
	select {
	case s.querying <- struct{}{}:
		defer func() { <-s.querying }()
	case <-s.ctx.Done():
		return
	}
	set, who, fault := f.settings, s.objects.Account(f.Owner), s.volume.Commit() // only committed inodes are listed
	for set.Status == processing {
		var puts []store.Put
		if fault == nil {
			puts, fault = s.nextMatches(f, who, &set)
		}
		if s.ctx.Err() != nil {
			return
		} else if fault != nil {
			set.Status = fmt.Sprintf("Error: %v", fault)
		}
		step := saving(f.ino, &set)
		step.Put = puts
		alive := true
		if !s.persist(func() error {
			if alive = s.alive(f); !alive {
				return nil
			}
			err := s.volume.Apply(step)
			if err == nil && set.Status != processing {
				s.deactivate(f.ino)
			}
			return err
		}) || !alive {
			return
		}
	}
}

func (s *Service) nextMatches(f *feed, who store.Actor, set *settings) (puts []store.Put, err error) {
	inodes, err := s.volume.Inodes(set.After, batchInodes)
	bytes := 0
	for _, ino := range inodes {
		if ino >= set.Until {
			break
		} else if bytes > batchBytes {
			return puts, nil
		}
		set.After = ino
		attr, err := who.May(ino, store.MayRead)
		if errors.Is(err, store.ErrStale) || errors.Is(err, store.ErrAccess) || attr.Roles&store.InJobs != 0 {
			continue
		}
		o := s.objects.Object(s.ctx, who, attr)
		if err == nil && f.scope.Matches(o) && o.Err == nil && o.Reachable() {
			puts = append(puts, f.result(o))
			bytes += len(puts[len(puts)-1].Value)
		}
		if err := errors.Join(err, o.Err); err != nil {
			return puts, err
		}
	}
	if err == nil && (len(inodes) == 0 || inodes[len(inodes)-1] >= set.Until) {
		set.Status = current
	}
	return puts, err
}
