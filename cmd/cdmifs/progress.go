package main

import (
	"os"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/sys/unix"

	"cdmifs/internal/daemon"
	"cdmifs/store"
)

// progress draws a bar for each phase of a task, if standard error is a terminal.
type progress struct {
	terminal bool
	bars     *mpb.Progress
	bar      *mpb.Bar
	phase    string
	shown    int64
}

func newProgress() *progress {
	_, err := unix.IoctlGetTermios(int(os.Stderr.Fd()), unix.TCGETS)
	return &progress{terminal: err == nil}
}

func (p *progress) observer() daemon.Observer {
	return daemon.Observer{Notice: notice, Progress: p.show}
}

func (p *progress) show(state store.Progress) {
	if !p.terminal {
		return
	}
	if state.Phase != p.phase {
		p.clear()
		p.phase, p.bars = state.Phase, mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(30))
		p.bar = p.bars.AddBar(0,
			mpb.PrependDecorators(decor.Name(printable(state.Phase)), decor.Percentage(decor.WCSyncSpace)),
			mpb.AppendDecorators(decor.AverageETA(decor.ET_STYLE_GO), decor.Name(" left")))
	} else if state.Done-p.shown < state.Total/1000 {
		return
	}
	p.shown = state.Done
	p.bar.SetTotal(state.Total, false)
	p.bar.SetCurrent(state.Done)
}

// clear takes the bar off the screen, until the next show.
func (p *progress) clear() {
	if p.bar != nil {
		p.bar.Abort(true)
		p.bars.Wait()
		p.bar, p.phase = nil, ""
	}
}
