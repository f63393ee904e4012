package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"

	"golang.org/x/sys/unix"
)

// ErrNoDaemon means that nothing answers for a volume.
var ErrNoDaemon = errors.New("no daemon answers")

// Daemon is where a daemon may be listening. Either field may be empty.
type Daemon struct {
	// Address works for every user, but only in the daemon's network namespace.
	Address string
	Store   string
}

// Exchange is a request that has been sent.
type Exchange struct {
	conn    *net.UnixConn
	replies *json.Decoder
	release func() bool
}

func (d Daemon) dial() (conn *net.UnixConn, err error) {
	connect := func(to *net.UnixAddr) error {
		conn, err = net.DialUnix(to.Net, nil, to)
		return err
	}
	if d.Address != "" && connect(address(d.Address)) == nil {
		return conn, nil
	}
	if err := withStoreSocket(d.Store, connect); err != nil {
		return nil, fmt.Errorf("%w for %q", ErrNoDaemon, d.Store)
	}
	return conn, nil
}

// PID returns the process that listens, without waiting for it to answer.
func (d Daemon) PID() (int, error) {
	conn, err := d.dial()
	if err != nil {
		return 0, err
	}
	peer, err := peerOf(conn)
	if err := errors.Join(err, conn.Close()); err != nil {
		return 0, err
	}
	return int(peer.Pid), nil
}

// Begin sends a request. The caller closes the exchange.
func (d Daemon) Begin(ctx context.Context, request Request) (*Exchange, error) {
	conn, err := d.dial()
	if err != nil {
		return nil, err
	}
	_ = json.NewEncoder(conn).Encode(request) // Next reports a daemon that has hung up, and why
	return &Exchange{conn, json.NewDecoder(conn), context.AfterFunc(ctx, func() { _ = conn.Close() })}, nil
}

// Next waits for a reply, and turns the daemon's refusal into an error.
func (e *Exchange) Next() (reply Reply, err error) {
	switch err := e.replies.Decode(&reply); {
	case errors.Is(err, net.ErrClosed):
		return reply, context.Canceled
	case err != nil:
		return reply, fmt.Errorf("%w: it ended in mid-request; its log may say why", ErrNoDaemon)
	case reply.Error != "":
		return reply, errors.New(reply.Error)
	}
	return reply, nil
}

// Process returns a descriptor that becomes readable when the daemon has exited.
func (e *Exchange) Process() (pidfd int, err error) {
	peer, err := peerOf(e.conn)
	if err != nil {
		return 0, err
	}
	return unix.PidfdOpen(int(peer.Pid), 0)
}

// Close hangs up, which cancels the request.
func (e *Exchange) Close() {
	e.release()
	_ = e.conn.Close() // nothing is buffered
}

// DialHTTP returns a connection that carries HTTP.
func (d Daemon) DialHTTP(ctx context.Context) (net.Conn, error) {
	exchange, err := d.Begin(ctx, Request{Op: OpHTTP})
	if err != nil {
		return nil, err
	} else if _, err := exchange.Next(); err != nil {
		exchange.Close()
		return nil, err
	}
	exchange.release()
	return exchange.conn, nil
}

// Ask sends a request and returns the last reply. Interim, if set, sees the others.
func (d Daemon) Ask(ctx context.Context, request Request, interim func(Reply)) (Reply, error) {
	exchange, err := d.Begin(ctx, request)
	if err != nil {
		return Reply{}, err
	}
	defer exchange.Close()
	for {
		reply, err := exchange.Next()
		if err != nil || reply.Last {
			return reply, err
		}
		if interim != nil {
			interim(reply)
		}
	}
}
