package daemon

import (
	"log/slog"

	"cdmifs/internal/feeds"
	"cdmifs/internal/objects"
	"cdmifs/jobsd"
	"cdmifs/store"
)

// services are what works on a volume beside its fronts.
type services struct {
	objects *objects.Service
	jobs    *jobsd.Daemon
	feeds   *feeds.Service
}

func newServices(v *store.Volume, log *slog.Logger) services {
	view := &objects.Service{Volume: v, Actions: jobsd.Actions()}
	s := services{view, jobsd.New(view, log), feeds.New(view, log)}
	view.Jobs, view.Queues = s.jobs, s.feeds
	return s
}

// enlisted lists the jobs and queues that were at work when the volume was last open.
func (s services) enlisted() (all []store.Ino, err error) {
	for after := store.Ino(0); ; after = all[len(all)-1] {
		page, err := s.objects.Volume.Enlisted(after, 1024)
		if all = append(all, page...); err != nil || len(page) == 0 {
			return all, err
		}
	}
}

func (s services) stop() {
	s.jobs.Stop()
	s.feeds.Stop()
}
