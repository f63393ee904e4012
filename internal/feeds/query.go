package feeds

import (
	"errors"
	"fmt"

	"cdmifs/store"
)

const batchInodes = 256

// query looks at each inode that existed when it began, and records how far it is with each batch.
func (s *Service) query(f *feed) {
	if !s.persist(s.volume.Commit) { // only committed inodes are listed
		return
	}
	who := s.objects.Account(f.Owner)
	set := f.settings
	for set.Status == processing && s.ctx.Err() == nil {
		s.persist(func() error { return s.queryBatch(f, who, &set) })
	}
}

// queryBatch enqueues the next matches and advances set, or changes nothing if it fails.
func (s *Service) queryBatch(f *feed, who store.Actor, set *settings) error {
	select {
	case s.querying <- struct{}{}:
		defer func() { <-s.querying }()
	case <-s.ctx.Done():
		return s.ctx.Err()
	}
	next := *set
	puts, fault := s.nextMatches(f, who, &next)
	switch {
	case s.ctx.Err() != nil:
		return s.ctx.Err()
	case isOutage(fault) && next.After == set.After:
		return fault
	case isOutage(fault): // the matches before it are kept
	case fault != nil:
		next.Status = fmt.Sprintf("Error: %v", fault)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	alive, err := s.alive(f)
	if err != nil {
		return err
	}
	if !alive {
		set.Status = halted
		return nil
	}
	step := saving(f.ino, &next)
	step.Put = puts
	if err := s.volume.Apply(step); err != nil {
		return err
	}
	*set = next
	if set.Status != processing {
		s.deactivate(f.ino)
	}
	return nil
}

// nextMatches advances set past the inodes that it has judged, which is never past one that gave an error.
func (s *Service) nextMatches(f *feed, who store.Actor, set *settings) (puts []store.Put, err error) {
	inodes, err := s.volume.Inodes(set.After, batchInodes)
	if err != nil {
		return nil, err
	}
	bytes := 0
	for _, ino := range inodes {
		if ino >= set.Until {
			break
		}
		if bytes > batchBytes {
			return puts, nil
		}
		put, matches, err := s.matchInode(f, who, ino)
		if err != nil {
			return puts, err
		}
		set.After = ino
		if matches {
			puts = append(puts, put)
			bytes += len(put.Value)
		}
	}
	if len(inodes) == 0 || inodes[len(inodes)-1] >= set.Until {
		set.Status = current
	}
	return puts, nil
}

func (s *Service) matchInode(f *feed, who store.Actor, ino store.Ino) (put store.Put, matches bool, err error) {
	attr, err := who.May(ino, store.MayRead)
	if errors.Is(err, store.ErrStale) || errors.Is(err, store.ErrAccess) || attr.Roles&store.InJobs != 0 {
		return put, false, nil
	}
	if err != nil {
		return put, false, err
	}
	o := s.objects.Object(s.ctx, who, attr)
	if !f.scope.Matches(o) || o.Err != nil || !o.Reachable() {
		return put, false, o.Err
	}
	put = f.result(o)
	return put, true, o.Err
}
