package control

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"cdmifs/store"
)

const (
	mostRequestBytes = 4 << 20
	// A client that neither talks nor listens for so long is dropped.
	patience = 10 * time.Second
	// mostStrangers bounds the connections of users who do not own the daemon.
	mostStrangers = 64
)

// Call is a request being answered.
type Call struct {
	Request
	// Trusted means that the client is root or the daemon's user.
	Trusted bool
	Peer    store.Owner
	conn    *net.UnixConn
}

// Send gives the client a reply before the last. A client that has gone cancels
// the call's context.
func (c *Call) Send(reply Reply) {
	_ = c.conn.SetWriteDeadline(time.Now().Add(patience))
	if json.NewEncoder(c.conn).Encode(reply) != nil {
		_ = c.conn.Close()
	}
}

// Stream is Send for a reply that must not be dropped, though its reader may be a pager.
func (c *Call) Stream(ctx context.Context, reply Reply) error {
	_ = c.conn.SetWriteDeadline(time.Time{})
	defer context.AfterFunc(ctx, func() { _ = c.conn.SetWriteDeadline(time.Now()) })()
	return cmp.Or(ctx.Err(), json.NewEncoder(c.conn).Encode(reply))
}

// Upgrade acknowledges OpHTTP, and returns the connection with the peer's groups. It is closed when the handler returns.
func (c *Call) Upgrade() (net.Conn, []uint32) {
	c.Send(Reply{})
	_ = c.conn.SetDeadline(time.Time{})
	return c.conn, groupsOf(c.conn)
}

// Handler returns the last reply to a call.
type Handler func(context.Context, *Call) (Reply, error)

// Server answers on a daemon's sockets.
type Server struct {
	// Address is the name of the socket that any user can reach.
	Address string
	// StoreSocketErr says why the store has no socket, as on read-only media.
	StoreSocketErr error

	handler   Handler
	socket    string
	listeners []*net.UnixListener
	strangers chan struct{}
	closing   context.Context
	close     context.CancelFunc
	running   sync.WaitGroup
}

// Listen starts answering for a store, whose lock the caller holds.
func Listen(storeDir string, handler Handler) (*Server, error) {
	s := &Server{
		Address: "@cdmifs-" + rand.Text(), handler: handler, socket: filepath.Join(storeDir, socketName),
		strangers: make(chan struct{}, mostStrangers),
	}
	s.closing, s.close = context.WithCancel(context.Background())
	if err := s.listen(address(s.Address)); err != nil {
		return nil, err
	}
	_ = os.Remove(s.socket) // a killed daemon's; if it stays, listening says so
	if s.StoreSocketErr = withStoreSocket(storeDir, s.listen); s.StoreSocketErr == nil {
		s.StoreSocketErr = os.Chmod(s.socket, 0o600)
	}
	return s, nil
}

func (s *Server) listen(at *net.UnixAddr) error {
	listener, err := net.ListenUnix(at.Net, at)
	if err != nil {
		return err
	}
	listener.SetUnlinkOnClose(false)
	s.listeners = append(s.listeners, listener)
	s.running.Go(func() {
		for {
			switch conn, err := listener.AcceptUnix(); {
			case errors.Is(err, net.ErrClosed):
				return
			case err != nil: // out of descriptors, for now
				time.Sleep(100 * time.Millisecond)
			default:
				s.running.Go(func() { s.serve(conn) })
			}
		}
	})
	return nil
}

func (s *Server) serve(conn *net.UnixConn) {
	defer func() { _ = conn.Close() }() // nothing is buffered
	peer, err := peerOf(conn)
	if err != nil {
		return
	}
	call := Call{conn: conn, Peer: store.Owner{UID: peer.Uid, GID: peer.Gid}, Trusted: peer.Uid == 0 || int(peer.Uid) == os.Geteuid()}
	if !call.Trusted {
		select {
		case s.strangers <- struct{}{}:
			defer func() { <-s.strangers }()
		default:
			call.Send(Reply{Last: true, Error: "the daemon has too many connections; try again"})
			return
		}
	}
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	release := context.AfterFunc(s.closing, func() { _ = conn.CloseRead() })
	if err := json.NewDecoder(io.LimitReader(conn, mostRequestBytes)).Decode(&call.Request); !release() || err != nil {
		return
	}
	_ = conn.SetReadDeadline(time.Time{})
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if call.Op != OpHTTP {
		go func() {
			_, _ = io.CopyN(io.Discard, conn, mostRequestBytes) // until the client hangs up
			cancel()
		}()
	}
	reply, err := s.handler(ctx, &call)
	if reply.Last = true; err != nil {
		reply.Error = err.Error()
	}
	call.Send(reply)
}

// Close stops listening and waits for the calls under way. The socket's name stays
// in the store, where by now it may be the next daemon's.
func (s *Server) Close() {
	for _, listener := range s.listeners {
		_ = listener.Close() // only fails if repeated
	}
	s.close()
	s.running.Wait()
}
