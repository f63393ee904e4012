package main

import (
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/sys/unix"

	"cdmifs/internal/daemon"
	"cdmifs/internal/jobfile"
	"cdmifs/store"
)

// progress draws a bar for each phase of a task, if standard error is a terminal.
type progress struct {
	terminal     bool
	bars         *mpb.Progress
	bar          *mpb.Bar
	phase        string
	first, shown int64
	// rate is text for the end of the bar, which is drawn by another goroutine.
	rate    atomic.Pointer[string]
	since   time.Time
	objects int64
}

func newProgress() *progress {
	_, err := unix.IoctlGetTermios(int(os.Stderr.Fd()), unix.TCGETS)
	return &progress{terminal: err == nil}
}

func (p *progress) observer() daemon.Observer {
	return daemon.Observer{Notice: notice, Progress: p.show}
}

func (p *progress) show(state store.Progress) { p.draw(state, "") }

func (p *progress) draw(state store.Progress, rate string) {
	if !p.terminal {
		return
	}
	if state.Phase != p.phase {
		p.clear()
		p.rate.Store(new(string))
		p.phase, p.bars = state.Phase, mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(30))
		p.bar = p.bars.AddBar(0,
			mpb.PrependDecorators(decor.Name(printable(state.Phase)), decor.Percentage(decor.WCSyncSpace)),
			mpb.AppendDecorators(decor.Any(func(decor.Statistics) string { return *p.rate.Load() })))
		p.since, p.first = time.Now(), state.Done
	} else if state.Done-p.shown < state.Total/1000 {
		return
	}
	p.shown = state.Done
	p.bar.SetTotal(state.Total, false)
	p.bar.SetCurrent(state.Done)
	text := rate
	if gained := state.Done - p.first; gained > 0 && state.Total > 0 {
		left := time.Duration(float64(time.Since(p.since)) * float64(state.Total-state.Done) / float64(gained))
		text += fmt.Sprint(left.Round(time.Second), " left")
	}
	p.rate.Store(&text)
}

func (p *progress) showJob(r jobfile.Report) {
	rate := ""
	if r.Status != p.phase {
		p.objects = r.Objects
	} else if r.Status == "Processing" {
		rate = count(int64(float64(max(0, r.Objects-p.objects))/time.Since(p.since).Seconds()), "object", "objects") + "/s, "
	}
	p.draw(store.Progress{Phase: r.Status, Done: r.Percent, Total: 100}, rate)
}

// clear takes the bar off the screen, until the next show.
func (p *progress) clear() {
	if p.bar != nil {
		p.bar.Abort(true)
		p.bars.Wait()
		p.bar, p.phase = nil, ""
	}
}

// showWhile keeps a line of text on a terminal up to date, until stop.
func showWhile(text func() string) (stop func()) {
	if !newProgress().terminal {
		return func() {}
	}
	bars := mpb.New(mpb.WithOutput(os.Stderr))
	bar := bars.New(0, mpb.NopStyle(), mpb.PrependDecorators(decor.Elapsed(decor.ET_STYLE_GO, decor.WCSyncSpaceR), decor.Any(func(decor.Statistics) string { return text() })))
	return func() {
		bar.Abort(true)
		bars.Wait()
	}
}
