// Package faults has proxies on loopback that make a test's own servers slow, or fail in the ways that real ones do.
package faults

import (
	"bytes"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync"
	"sync/atomic"
	"time"
)

// HTTP stands before an S3 server.
type HTTP struct {
	*httptest.Server
	// Delay is added to each request, in nanoseconds.
	Delay atomic.Int64
	// Down refuses every request. With Every, one in so many fails: by 503, by a cut, by a lost reply, or by half a reply.
	Down  atomic.Bool
	Every atomic.Int64
	// Before, if set, sees each request.
	Before atomic.Pointer[func(*http.Request)]

	Requests, Puts, Gets atomic.Int64
}

// NewHTTP starts one.
func NewHTTP(target *url.URL) *HTTP {
	p := new(HTTP)
	forward := &httputil.ReverseProxy{
		Rewrite:  func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = target.Scheme, target.Host }, // the Host is signed
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError), BufferPool: buffers{},
		Transport: &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true, WriteBufferSize: bufferSize},
	}
	p.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		number, fault := p.Requests.Add(1), int64(-1)
		if every := p.Every.Load(); every > 0 && number%every == 0 {
			fault = number / every % 4
		}
		if counter := map[string]*atomic.Int64{http.MethodPut: &p.Puts, http.MethodGet: &p.Gets}[r.Method]; counter != nil {
			counter.Add(1)
		}
		if before := p.Before.Load(); before != nil {
			(*before)(r)
		}
		switch time.Sleep(time.Duration(p.Delay.Load())); {
		case p.Down.Load() || fault == 0:
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		case fault == 2:
			forward.ServeHTTP(httptest.NewRecorder(), r)
		case fault == 3:
			forward.ServeHTTP(&halfWriter{w, 100_000}, r)
			return
		case fault < 0:
			forward.ServeHTTP(w, r)
			return
		}
		panic(http.ErrAbortHandler)
	}))
	return p
}

const bufferSize = 256 << 10

type buffers struct{}

var pool = sync.Pool{New: func() any { return new([bufferSize]byte) }}

func (buffers) Get() []byte {
	buf, _ := pool.Get().(*[bufferSize]byte)
	return buf[:]
}

func (buffers) Put(buf []byte) { pool.Put((*[bufferSize]byte)(buf)) }

type halfWriter struct {
	http.ResponseWriter
	left int
}

func (h *halfWriter) Write(p []byte) (int, error) {
	if h.left -= len(p); h.left < 0 {
		_, _ = h.ResponseWriter.Write(p[:len(p)/2]) // it is cut off anyway
		panic(http.ErrAbortHandler)
	}
	return h.ResponseWriter.Write(p)
}

// TCP stands before a database.
type TCP struct {
	net.Listener
	// Down cuts each connection as soon as it is used. With Every, so does one in so many messages.
	Down  atomic.Bool
	Every atomic.Int64
	// LoseReplyTo lets the next message that holds these bytes through, and cuts its connection when the reply comes.
	LoseReplyTo atomic.Pointer[[]byte]

	messages atomic.Int64
}

// NewTCP starts one.
func NewTCP(target string) (*TCP, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	p := &TCP{Listener: listener}
	go func() {
		for err == nil {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go p.relay(client, target)
		}
	}()
	return p, err
}

// relay closes both connections when either ends. Nothing is to be learnt from a fault in that.
func (p *TCP) relay(client net.Conn, target string) {
	defer func() { _ = client.Close() }()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	var deaf atomic.Bool
	go func() {
		defer func() { _ = server.Close() }()
		_, _ = io.Copy(filter{server, func(message []byte) bool {
			if mark := p.LoseReplyTo.Load(); mark != nil && bytes.Contains(message, *mark) {
				deaf.Store(p.LoseReplyTo.CompareAndSwap(mark, nil))
			}
			every := p.Every.Load()
			return !p.Down.Load() && (every == 0 || p.messages.Add(1)%every != 0)
		}}, client)
	}()
	_, _ = io.Copy(filter{client, func([]byte) bool { return !deaf.Load() }}, server)
}

type filter struct {
	to     io.Writer
	passes func([]byte) bool
}

func (f filter) Write(p []byte) (int, error) {
	if !f.passes(p) {
		return 0, io.ErrClosedPipe
	}
	return f.to.Write(p)
}
