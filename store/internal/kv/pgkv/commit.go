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
	UPDATE cdmifs_state SET commits = commits + 1, beat = beat + 1, token = $3 WHERE epoch = $1 AND commits = $2 RETURNING 1
), changes AS (
	INSERT INTO cdmifs_keys SELECT key, value FROM unnest($4::BYTEA[], $5::BYTEA[]) AS c (key, value) WHERE EXISTS (SELECT 1 FROM fence)
	ON CONFLICT (key) DO UPDATE SET value = excluded.value RETURNING 1
) SELECT count(*) FROM fence`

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
	if err := s.do(size, func(ctx context.Context) error {
		for {
			var made, epoch, commits, last int64
			if err := s.pool.QueryRow(ctx, commitStatement, s.epoch, s.known.version(), token, keys, values).Scan(&made); err != nil || made == 1 {
				return err
			}
			switch err := s.pool.QueryRow(ctx, "SELECT epoch, commits, token FROM cdmifs_state").Scan(&epoch, &commits, &last); {
			case err != nil || last == token: // the reply to an earlier attempt was lost
				return err
			case epoch != s.epoch || s.epoch == 0:
				return final{ErrFenced}
			case commits < s.known.version():
				return final{errRolledBack}
			}
			s.known.advance(commits) // one that was given up has got through
		}
	}); err != nil {
		return err
	}
	if s.known.apply(changes); len(deleted) > 0 {
		ctx, cancel := context.WithTimeout(s.ctx, s.Watch.Silence())
		defer cancel()
		_, _ = s.pool.Exec(ctx, "DELETE FROM cdmifs_keys WHERE key = ANY($1) AND value IS NULL", deleted) // or else Verify does
	}
	return nil
}

// Verify implements kv.Store. The server checks its own pages, so this only clears away keys that have no value.
func (s *Store) Verify() error {
	if s.epoch != 0 {
		_, _ = s.pool.Exec(s.ctx, "DELETE FROM cdmifs_keys WHERE value IS NULL") // they do no harm
	}
	return nil
}
