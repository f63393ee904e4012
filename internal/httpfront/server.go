package httpfront

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strconv"
	"sync"
	"time"
)

const (
	maxHeaderBytes = 64 << 10
	headerTimeout  = 10 * time.Second
	idleTimeout    = 2 * time.Minute
	// A request waits so long for its turn, and for so long a daemon that ends lets requests finish.
	turnTimeout, grace = 10 * time.Second, 2 * time.Second
	requestMemory      = 4 << 20
)

// Why a request is given up.
var (
	ErrBusy    = errors.New("the server is busy; try again")
	ErrStalled = errors.New("the request's body stopped coming")
	ErrBroken  = errors.New("the request's body is cut short or malformed")
)

// Handler answers requests, and words the refusals that come before them.
type Handler interface {
	http.Handler
	Refuse(w http.ResponseWriter, r *http.Request, cause error)
}

// Limits are shared by all servers of a daemon.
type Limits struct {
	// Stall is how long a client may neither send nor read.
	Stall        time.Duration
	turns, heavy chan struct{}
}

// NewLimits fits the number of requests at work to a memory budget.
func NewLimits(memory int64, stall time.Duration) Limits {
	return Limits{stall, make(chan struct{}, min(MaxConnections, memory/requestMemory)), make(chan struct{}, min(MaxConnections, memory/(16*requestMemory)))}
}

// Heavy waits for leave to hold many megabytes.
func (l *Limits) Heavy(ctx context.Context) (release func(), err error) {
	return take(ctx, l.heavy, 6*turnTimeout)
}

func take(ctx context.Context, tokens chan struct{}, patience time.Duration) (release func(), err error) {
	select {
	case tokens <- struct{}{}:
		return func() { <-tokens }, nil
	case <-ctx.Done():
	case <-time.After(patience):
	}
	return func() {}, ErrBusy
}

// Server serves one listener.
type Server struct {
	Limits
	handler Handler
	observe func(method, status string, took time.Duration)
	http    http.Server
	ctx     context.Context
	cancel  context.CancelFunc
	// working is shared by the requests.
	working sync.RWMutex
}

type connKey struct{}

// ConnOf returns the connection that a request came by.
func ConnOf(r *http.Request) net.Conn {
	conn, _ := r.Context().Value(connKey{}).(net.Conn)
	return conn
}

// Serve starts answering. Observe, if set, hears of each request.
func Serve(listener net.Listener, handler Handler, limits Limits, log *slog.Logger, observe func(method, status string, took time.Duration)) *Server {
	s := &Server{Limits: limits, handler: handler, observe: observe}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.http = http.Server{
		Handler: s, MaxHeaderBytes: maxHeaderBytes, ReadHeaderTimeout: min(headerTimeout, limits.Stall), IdleTimeout: idleTimeout,
		DisableGeneralOptionsHandler: true, Protocols: new(http.Protocols), ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn),
		BaseContext: func(net.Listener) context.Context { return s.ctx },
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, conn)
		},
	}
	s.http.Protocols.SetHTTP1(true)
	go func() {
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, net.ErrClosed) {
			log.Error("a listener has stopped", "address", listener.Addr(), "cause", err)
		}
	}()
	return s
}

// Stop returns once no request is at work. It is called once.
func (s *Server) Stop() {
	ctx, cancel := context.WithTimeout(s.ctx, grace)
	defer cancel()
	_ = s.http.Shutdown(ctx) // what is left is cut off
	s.cancel()
	_ = s.http.Close()
	s.working.Lock()
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !s.working.TryRLock() {
		panic(http.ErrAbortHandler)
	}
	defer s.working.RUnlock()
	conn := ConnOf(r)
	if len(r.TransferEncoding) > 0 {
		raw, err := s.takeOver(w, r)
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		defer raw.close()
		s.answer(&pacedWriter{raw, conn, s.Stall, http.StatusOK}, raw.request)
		raw.finish()
		return
	}
	if !r.ProtoAtLeast(1, 1) { // what may follow is no request
		w.Header().Set("Connection", "close")
	}
	paced := *r // net/http goes on looking at the body that it made
	if r.ContentLength > 0 {
		_ = conn.SetReadDeadline(time.Now().Add(s.Stall)) // what is not read here is drained afterwards
		paced.Body = io.NopCloser(&pacedReader{from: r.Body, conn: conn, stall: s.Stall})
	}
	s.answer(&pacedWriter{w, conn, s.Stall, http.StatusOK}, &paced)
}

func (s *Server) answer(w *pacedWriter, r *http.Request) {
	defer w.extend()
	result := "aborted" // by a panic
	if s.observe != nil {
		defer func(began time.Time) { s.observe(knownMethod(r.Method), result, time.Since(began)) }(time.Now())
	}
	release, err := take(r.Context(), s.turns, turnTimeout)
	defer release()
	// In HTTP/1.0, net/http takes a chunked body for none.
	if !r.ProtoAtLeast(1, 1) && r.Header.Get("Content-Length") == "" && (r.Method == http.MethodPut || r.Method == http.MethodPost || r.Method == http.MethodPatch) {
		err = fmt.Errorf("%w: HTTP/1.0 needs a Content-Length; nothing was stored", ErrBroken)
	}
	if err != nil {
		s.handler.Refuse(w, r, err)
	} else {
		s.handler.ServeHTTP(w, r)
	}
	result = strconv.Itoa(w.status)
}

// knownMethod keeps clients from making up labels.
func knownMethod(method string) string {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodPut, http.MethodPost, http.MethodPatch, http.MethodDelete, http.MethodOptions:
		return method
	}
	return "other"
}

// pacedReader gives up on a client that stalls, and marks the faults that are the client's.
type pacedReader struct {
	from    io.Reader
	conn    net.Conn
	stall   time.Duration
	failure error
}

func (p *pacedReader) Read(buf []byte) (n int, err error) {
	if p.failure != nil { // after the end a deadline would cancel the request
		return 0, p.failure
	}
	_ = p.conn.SetReadDeadline(time.Now().Add(p.stall))
	switch n, err = p.from.Read(buf); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		p.failure = fmt.Errorf("%w for %v; nothing was stored", ErrStalled, p.stall)
	case err != nil && !errors.Is(err, io.EOF):
		p.failure = fmt.Errorf("%w: %s; nothing was stored", ErrBroken, err.Error())
	default:
		p.failure = err
	}
	return n, p.failure
}

type pacedWriter struct {
	http.ResponseWriter
	conn   net.Conn
	stall  time.Duration
	status int
}

func (p *pacedWriter) WriteHeader(status int) {
	p.status = status
	p.ResponseWriter.WriteHeader(status)
}

func (p *pacedWriter) extend() { _ = p.conn.SetWriteDeadline(time.Now().Add(p.stall)) }

func (p *pacedWriter) Write(buf []byte) (int, error) {
	p.extend()
	return p.ResponseWriter.Write(buf)
}

// Unwrap is for http.ResponseController.
func (p *pacedWriter) Unwrap() http.ResponseWriter { return p.ResponseWriter }

// Abort ends a reply that has begun, so that the client cannot take it for whole.
func Abort(w http.ResponseWriter) {
	_ = http.NewResponseController(w).Flush() // what was written may say why
	panic(http.ErrAbortHandler)
}
