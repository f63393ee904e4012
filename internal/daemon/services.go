package daemon

import (
	"context"
	"log/slog"
	"sync"

	"cdmifs/internal/accounts"
	"cdmifs/internal/bulk"
	"cdmifs/internal/feeds"
	"cdmifs/internal/objects"
	"cdmifs/internal/upload"
	"cdmifs/jobsd"
	"cdmifs/store"
)

// services are what works on a volume beside its fronts.
type services struct {
	objects  *objects.Service
	jobs     *jobsd.Daemon
	feeds    *feeds.Service
	accounts *accounts.Service
	uploads  *upload.Service
	bulk     *bulk.Service

	expiring     *sync.WaitGroup
	serving      context.Context
	stopExpiring context.CancelFunc
}

func newServices(v *store.Volume, options *Options, log *slog.Logger) services {
	view := &objects.Service{Volume: v, Actions: jobsd.Actions(), NoSpecial: options.NoSpecial}
	if options.Listen != "" {
		view.UploadTimeout = options.UploadTimeout
	}
	s := services{
		objects: view, jobs: jobsd.New(view, log), feeds: feeds.New(view, log), accounts: accounts.New(view),
		uploads: upload.New(v, options.UploadTimeout, log), expiring: new(sync.WaitGroup),
	}
	s.serving, s.stopExpiring = context.WithCancel(context.Background())
	s.bulk = bulk.New(view, s.jobs, s.uploads, options.UploadTimeout, log)
	view.Jobs, view.Queues, s.jobs.Host = s.jobs, s.feeds, s.bulk
	return s
}

func (s services) startExpiring() { s.expiring.Go(func() { s.uploads.Expire(s.serving) }) }

// enlisted lists the jobs and queues that were at work when the volume was last open.
func (s services) enlisted() (all []store.Ino, err error) {
	for after := store.Ino(0); ; after = all[len(all)-1] {
		page, err := s.objects.Volume.Enlisted(after, 1024)
		if all = append(all, page...); err != nil || len(page) == 0 {
			return all, err
		}
	}
}

func (s services) stopServices() {
	s.stopExpiring()
	s.expiring.Wait()
	s.jobs.Stop()
	s.feeds.Stop()
}
