package pgkv

import (
	"context"
	"errors"
	"math/rand/v2"

	"cdmifs/store/internal/kv"
)

// As one statement, a commit holds no lock while it waits for a writer that was paused. A key is deleted by
// giving it no value, since CockroachDB lets a statement change a table only once.
const commitStatement = `WITH fence AS (
	UPDATE cdmifs_state SET commits = commits + 1, beat = beat + 1, token = $3
	WHERE epoch = $1 AND commits = $2 AND ` + hasItsKeys + ` RETURNING 1
), changes AS (
	INSERT INTO cdmifs_keys SELECT key, value FROM unnest($4::BYTEA[], $5::BYTEA[]) AS c (key, value) WHERE EXISTS (SELECT 1 FROM fence)
	ON CONFLICT (key) DO UPDATE SET value = excluded.value RETURNING 1
) SELECT count(*), ` + durably + ` FROM fence`

// durably is an expression that makes its transaction wait for the disk, whatever the server's default. A setting of
// the session would not do, since a pooler hands sessions around.
const durably = `CASE WHEN current_setting('synchronous_commit') = 'off'
	THEN set_config('synchronous_commit', 'on', true) END`

var errRolledBack = errors.New("the database has lost commits, as after a restore or a failover to a replica that lagged")

// Commit implements kv.Store. After outage.ErrUnreachable the next commit must repeat the changes. One with none checks the lease.
func (s *Store) Commit(changes []kv.Change) error {
	keys, values, size := make([][]byte, len(changes)), make([][]byte, len(changes)), 0
	var deleted [][]byte
	for i, change := range changes {
		if keys[i], values[i], size = []byte(change.Key), change.Value, size+len(change.Key)+len(change.Value); change.Value == nil {
			deleted = append(deleted, keys[i])
		}
	}
	token := rand.Int64()
	if err := s.do(size, func(ctx context.Context) error { return s.tryCommit(ctx, token, keys, values) }); err != nil {
		return err
	}
	s.known.apply(changes)
	if len(deleted) > 0 {
		ctx, cancel := context.WithTimeout(s.ctx, s.Watch.Silence())
		defer cancel()
		// If this fails, Verify does it.
		_, _ = s.tryExec(ctx, "DELETE FROM cdmifs_keys WHERE key = ANY($1) AND value IS NULL", deleted)
	}
	return nil
}

func (s *Store) tryCommit(ctx context.Context, token int64, keys, values [][]byte) error {
	for {
		var made int64
		err := s.queryRow(ctx, []any{&made, nil}, commitStatement, s.epoch, s.known.version(), token, keys, values)
		if err != nil || made == 1 {
			return err
		}
		now, err := s.readState(ctx)
		switch {
		case err != nil:
			return err
		case now.token == token: // the reply to an earlier attempt was lost
			return nil
		case now.epoch != s.epoch || s.epoch == 0:
			return final{ErrFenced}
		case now.commits < s.known.version():
			return final{errRolledBack}
		}
		s.known.advance(now.commits) // one that was given up has got through
	}
}

// Verify implements kv.Store. The server checks its own pages, so this only clears away keys that have no value.
func (s *Store) Verify() error {
	if s.epoch != 0 {
		_, _ = s.tryExec(s.ctx, "DELETE FROM cdmifs_keys WHERE value IS NULL") // they do no harm
	}
	return nil
}

// Compact implements kv.Store. The server vacuums by itself.
func (*Store) Compact() (bool, error) { return true, nil }
