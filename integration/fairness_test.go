package integration

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"cdmifs/integration/rig"
)

// connect opens a connection to a listener of the test's daemon, and sends the start of a request.
func connect(t *testing.T, url, start string) net.Conn {
	conn, err := net.Dial("tcp", strings.Trim(strings.TrimPrefix(url, "http://"), "/"))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() }) // the server may have done so
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, _ = io.WriteString(conn, start) // a connection that the server drops shows in its reply
	return conn
}

// statusOn returns that of the next reply, or 0 if there is none.
func statusOn(conn net.Conn) int {
	line, _ := bufio.NewReader(conn).ReadString('\n') // a part of a line has no status
	var version string
	var status int
	_, _ = fmt.Sscan(line, &version, &status)
	return status
}

func TestRequestsWithNoLoginHoldNoTurn(t *testing.T) {
	t.Parallel()
	s, a := archive(rig.New(t), "--memory", "128M", "--stall-timeout", "1h")
	start := "PUT /b/" + strings.Repeat("&", 900) + " HTTP/1.1\r\nHost: h\r\nAuthorization: AWS no:key\r\n" +
		"Content-Length: 1000\r\n\r\nx"
	for range 40 {
		same(t, fmt.Sprint(statusOn(connect(t, s.DS3, start)), statusOn(connect(t, s.URL, start))), "403 401")
	}
	s.Want(200, "GET /b/", "")
	a.Want(200, "GET /b", "")
}

func TestOneUserCannotTakeEveryTurn(t *testing.T) {
	t.Parallel()
	s, a := archive(rig.New(t), "--memory", "128M", "--stall-timeout", "1h")
	s.Run("chmod 777 mnt/b")
	greedy := s.AddUser("greedy", 2001)
	var atWork, refused atomic.Int32
	for i := range 40 {
		conn := greedy.Dial(fmt.Sprint("PUT /b/", i), "Content-Length: 1000", "Expect: 100-continue")
		go func() {
			switch statusOn(conn) {
			case http.StatusContinue:
				atWork.Add(1)
			case http.StatusServiceUnavailable:
				refused.Add(1)
			}
		}()
	}
	rig.Eventually(t, time.Minute, "the user has a full share", func() bool { return atWork.Load() >= 24 })
	s.Want(201, "PUT /note", "hello")
	a.Want(200, "PUT /b/note", "hello")
	s.Run("cdmifs export mnt/note >/dev/null")
	rig.Eventually(t, time.Minute, "all are answered", func() bool { return atWork.Load()+refused.Load() == 40 })
	same(t, fmt.Sprint(atWork.Load()), "24")
}

func TestOneUserCannotTakeEveryNotificationQueue(t *testing.T) {
	t.Parallel()
	const notifying = `{"metadata":{"cdmi_queue_type":"cdmi_notification_queue",` +
		`"cdmi_scope_specification":[{"objectName":"== none"}]}}`
	s := rig.Served(t)
	s.Run("chmod 777 mnt")
	greedy := s.AddUser("greedy", 2001)
	for i := range 256 {
		greedy.Want(201, fmt.Sprint("PUT /greedy", i), notifying, asQueue)
	}
	greedy.Want(400, "PUT /more", notifying, asQueue)
	for i := range 4 {
		s.Want(201, fmt.Sprint("PUT /modest", i), notifying, asQueue)
	}
	s.Want(400, "PUT /more", notifying, asQueue)
}

func TestABodyThatTricklesIsCutOff(t *testing.T) {
	t.Parallel()
	s := rig.Served(t, "--stall-timeout", "2s")
	pieces := map[string]string{"Content-Length: 100000": "x", "Transfer-Encoding: chunked": "1\r\nx\r\n"}
	for header, piece := range pieces {
		conn := s.Dial("PUT /slow", header)
		go func() {
			for range time.Tick(200 * time.Millisecond) {
				if _, err := io.WriteString(conn, piece); err != nil {
					return
				}
			}
		}()
		same(t, fmt.Sprint(statusOn(conn)), "408")
	}
	s.Expect("ls mnt", "")
}

func TestIdleConnectionsGiveWay(t *testing.T) {
	s, a := archive(rig.New(t), "--metrics-listen", "0")
	metrics := rig.JSON[struct{ Metrics string }](s.Shell, "cdmifs status --json mnt").Metrics
	upload := s.Dial("PUT /long", "Content-Length: 2", "Expect: 100-continue")
	replies := bufio.NewReader(upload)
	_, err := http.ReadResponse(replies, nil)
	must(t, err)
	for url, isServed := range map[string]func() bool{
		s.URL:   func() bool { return statusOn(s.Dial("GET /")) == 200 },
		s.DS3:   func() bool { return a.Do("GET /b", "").Code == 200 },
		metrics: func() bool { return statusOn(connect(t, metrics, "GET /health HTTP/1.1\r\nHost: h\r\n\r\n")) == 200 },
	} {
		for range 1030 { // a connection that has had a reply may rest for minutes
			statusOn(connect(t, url, "GET /none HTTP/1.1\r\nHost: h\r\n\r\n"))
		}
		rig.HTTP.CloseIdleConnections()
		if !isServed() {
			t.Errorf("idle connections shut a user out of %s", url)
		}
	}
	must(t, upload.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(upload, "ok")
	must(t, err)
	same(t, fmt.Sprint(statusOn(upload)), "201")
}

func TestHeadersThatWaitStayWithinTheBudget(t *testing.T) {
	t.Parallel()
	s := rig.Served(t, "--memory", "128M")
	var turnedAway atomic.Int32
	for range 200 { // 4 MiB hold 69 of them
		conn := connect(t, s.URL, "GET / HTTP/1.1\r\nLong: "+strings.Repeat("x", 60_000))
		go func() {
			said, err := io.ReadAll(conn)
			if strings.HasPrefix(string(said), "HTTP/1.1 503") || (err != nil && !errors.Is(err, os.ErrDeadlineExceeded)) {
				turnedAway.Add(1)
			}
		}()
	}
	rig.Eventually(t, time.Minute, "the largest heads are dropped", func() bool { return turnedAway.Load() >= 130 })
	s.Want(200, "GET /", "", "Long: "+strings.Repeat("x", 10_000))
}

func TestWrongPasswordsShutNobodyOut(t *testing.T) {
	t.Parallel()
	s := rig.Served(t)
	ann, bob := s.AddUser("ann", 2001), s.AddUser("bob", 2002)
	try := func(name, password string) int {
		return rig.Send("GET", s.URL, nil, func(r *http.Request) { r.SetBasicAuth(name, password) }).Code
	}
	rig.Eventually(t, time.Minute, "an old password is throttled", func() bool { return try("ann", "old") == 429 })
	ann.Want(200, "GET /", "")

	guesses := 0
	guess := func(name string) bool {
		guesses++
		return try(name, fmt.Sprint("guess", guesses)) == 429
	}
	rig.Eventually(t, time.Minute, "guesses at a name are throttled", func() bool { return guess("admin") })
	rig.Eventually(t, 2*time.Minute, "the address is throttled", func() bool { return guess(fmt.Sprint("user", guesses)) })
	bob.Want(200, "GET /", "")
}
