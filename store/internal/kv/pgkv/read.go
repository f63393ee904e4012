package pgkv

import (
	"context"
	"fmt"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5"

	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/outage"
)

const (
	// A read of one key learns of its neighbours too. A scan's pages grow.
	firstPage, mostPage = 32, 2048
	// A large value comes only when its key is asked for, which bounds a page.
	pageStatement = `SELECT s.commits, k.key, k.value FROM cdmifs_state s LEFT JOIN (
		SELECT key, CASE WHEN length(value) <= 2048 OR key = $1 THEN value END AS value
		FROM cdmifs_keys WHERE key >= $1 AND value IS NOT NULL ORDER BY key LIMIT %d
	) k ON true ORDER BY k.key`
)

// end is above every key.
var end = kv.Key(strings.Repeat("\xff", 64))

// page is all the keys from one to before until, as of a commit.
type page struct {
	rows    []kv.Change
	until   kv.Key
	commits int64
}

type querier interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
}

// queryPage has the limit in the statement's text, so that the server can keep its plan.
func queryPage(ctx context.Context, db querier, from kv.Key, limit int) (p page, err error) {
	rows, _ := db.Query(ctx, fmt.Sprintf(pageStatement, limit), []byte(from)) // the rows have any error
	var key, value []byte
	_, err = pgx.ForEachRow(rows, []any{&p.commits, &key, &value}, func() error {
		if p.until == "" && value != nil {
			p.rows = append(p.rows, kv.Change{Key: kv.Key(key), Value: value})
		} else if p.until == "" {
			p.until = kv.Key(key)
		}
		return nil
	})
	switch {
	case len(p.rows) == limit:
		p.until = p.rows[limit-1].Key + "\x00"
	case p.until == "":
		p.until = end
	}
	return p, err
}

// pager is a source of pages, and so a kv.Reader.
type pager func(from kv.Key, limit int) (page, error)

func (next pager) Get(key kv.Key) ([]byte, error) {
	p, err := next(key, 1)
	if err != nil {
		return nil, err
	} else if len(p.rows) == 0 || p.rows[0].Key != key {
		return nil, kv.ErrNotFound
	}
	return append([]byte{}, p.rows[0].Value...), nil
}

func (next pager) Scan(prefix, from kv.Key, visit func(key, value []byte) bool) error {
	for from, limit := max(prefix, from), firstPage; strings.HasPrefix(string(from), string(prefix)) && from < end; {
		p, err := next(from, limit)
		if err != nil {
			return err
		}
		for _, row := range p.rows {
			if !strings.HasPrefix(string(row.Key), string(prefix)) || !visit([]byte(row.Key), row.Value) {
				return nil
			}
		}
		if from, limit = p.until, min(mostPage, 4*limit); len(p.rows) < firstPage {
			limit = firstPage
		}
	}
	return nil
}

func (s *Store) page(from kv.Key, limit int) (p page, err error) {
	if p = s.known.page(from, limit); p.until > from {
		return p, nil
	}
	if err = s.do(0, func(ctx context.Context) (err error) {
		p, err = queryPage(ctx, s.pool, from, max(limit, firstPage))
		return err
	}); err == nil {
		s.known.learn(from, &p)
	}
	return p, err
}

// Get implements kv.Store.
func (s *Store) Get(key kv.Key) ([]byte, error) { return pager(s.page).Get(key) }

// Scan implements kv.Store.
func (s *Store) Scan(prefix, from kv.Key, visit func(key, value []byte) bool) error {
	return pager(s.page).Scan(prefix, from, visit)
}

// view is a transaction on a connection of its own, so that views never starve commits.
type view struct {
	pager
	store *Store
	known known

	mu   sync.Mutex
	conn *pgx.Conn
}

// View implements kv.Store.
func (s *Store) View() (kv.View, error) {
	v := &view{store: s}
	v.pager, v.known.budget, v.known.commits = v.page, s.known.budget/4, -1
	if _, err := v.page("\x00", 1); err != nil { // the first read fixes what it sees
		v.Close()
		return nil, err
	}
	return v, nil
}

func (v *view) page(from kv.Key, limit int) (p page, err error) {
	if p = v.known.page(from, limit); p.until > from {
		return p, nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if err = v.store.do(0, func(ctx context.Context) (err error) {
		if v.conn == nil {
			if v.conn, err = pgx.ConnectConfig(ctx, v.store.pool.Config().ConnConfig); err != nil {
				return err
			}
			_, err = v.conn.Exec(ctx, "BEGIN TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
		}
		if err == nil {
			p, err = queryPage(ctx, v.conn, from, max(limit, firstPage))
		}
		if err != nil {
			v.hangUp()
		}
		return err
	}); err != nil {
		return p, err
	}
	if seen := v.known.version(); seen < 0 {
		v.known.advance(p.commits)
	} else if seen != p.commits {
		return p, fmt.Errorf("%s %w: a connection was lost in the middle of a long read; try again", v.store.Watch.What, outage.ErrUnreachable)
	}
	if limit <= firstPage { // a long scan comes by only once
		v.known.learn(from, &p)
	}
	return p, nil
}

func (v *view) hangUp() {
	if v.conn != nil {
		ctx, cancel := context.WithTimeout(context.Background(), beatEvery)
		defer cancel()
		_ = v.conn.Close(ctx) // it has only read
		v.conn = nil
	}
}

func (v *view) Close() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.hangUp()
}
