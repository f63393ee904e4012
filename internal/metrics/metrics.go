// Package metrics serves a daemon's figures to Prometheus, and a health check. It asks for no login, so it
// shows no name from the volume, and it never waits for a commit or a server.
package metrics

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"cdmifs/internal/health"
	"cdmifs/jobsd"
	"cdmifs/store"
)

// Front is a way into the volume.
type Front string

// The fronts. Local is the HTTP of this machine's commands.
const (
	FUSE  Front = "fuse"
	CDMI  Front = "cdmi"
	DS3   Front = "ds3"
	Local Front = "local"
)

// Server implements httpfront.Handler.
type Server struct {
	http.ServeMux
	volume   *store.Volume
	requests *prometheus.CounterVec
	latency  *prometheus.HistogramVec
}

// New returns the server of one volume.
func New(volume *store.Volume, jobs *jobsd.Daemon, release string) *Server {
	s := &Server{
		volume: volume,
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "cdmifs_requests_total", Help: "Requests, by their errno or HTTP status.",
		}, []string{"front", "operation", "result"}),
		latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "cdmifs_request_seconds", Help: "Time that the daemon took for requests.", Buckets: prometheus.ExponentialBuckets(4e-6, 4, 13),
		}, []string{"front", "operation"}),
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(s.requests, s.latency, &figures{volume, jobs, release},
		collectors.NewGoCollector(collectors.WithGoCollectorRuntimeMetrics(collectors.GoRuntimeMetricsRule{Matcher: regexp.MustCompile("^/gc/heap/live:")})),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	s.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	s.HandleFunc("GET /health", s.checkHealth)
	s.HandleFunc("GET /", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "this address serves /metrics and /health", http.StatusNotFound)
	})
	return s
}

// Observer returns what a front calls after each request. Both words come from small sets. It is nil if s is.
func (s *Server) Observer(front Front) func(operation, result string, took time.Duration) {
	if s == nil {
		return nil
	}
	return func(operation, result string, took time.Duration) {
		s.requests.WithLabelValues(string(front), operation, result).Inc()
		s.latency.WithLabelValues(string(front), operation).Observe(took.Seconds())
	}
}

var errStatus = errors.New("the volume's status cannot be read; `cdmifs status` says why")

func (s *Server) checkHealth(w http.ResponseWriter, r *http.Request) {
	status, err := s.volume.Glance()
	var found []string
	for _, kind := range health.Kinds {
		if kind.Problem(&status) != "" {
			found = append(found, string(kind))
		}
	}
	switch {
	case err != nil:
		s.Refuse(w, r, errStatus)
	case found != nil:
		s.Refuse(w, r, fmt.Errorf("problems: %s; `cdmifs status` says more", strings.Join(found, ", ")))
	default:
		_, _ = fmt.Fprintln(w, "ok") // the client may have gone
	}
}

// Refuse implements httpfront.Handler.
func (s *Server) Refuse(w http.ResponseWriter, _ *http.Request, cause error) {
	http.Error(w, cause.Error(), http.StatusServiceUnavailable)
}
