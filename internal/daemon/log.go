package daemon

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"

	"gopkg.in/natefinch/lumberjack.v2"
)

const (
	logName     = "cdmifs.log"
	logMiB      = 4
	mostHeldLog = 64 << 10
)

// logs writes to the console, and to a file in the store. Until the store is
// known to be one, and to be ours, lines for the file are held back.
type logs struct {
	console io.Writer

	mu   sync.Mutex
	held []byte
	file *lumberjack.Logger
	// crashes is the file that would get a crash's trace.
	crashes os.FileInfo
}

func newLogs(console io.Writer) *logs { return &logs{console: console} }

func (l *logs) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

// Write never fails: a full disk or a closed terminal must not stop the volume.
func (l *logs) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.console != nil {
		_, _ = l.console.Write(line)
	}
	if l.file != nil {
		_, _ = l.file.Write(line)
		l.aimCrashes()
	} else if len(l.held) < mostHeldLog {
		l.held = append(l.held, line...)
	}
	return len(line), nil
}

func (l *logs) keepIn(storeDir string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.file = &lumberjack.Logger{Filename: filepath.Join(storeDir, logName), MaxSize: logMiB, MaxBackups: 1}
	_, _ = l.file.Write(l.held)
	l.aimCrashes()
	l.held = nil
}

// aimCrashes follows the log through its rotations.
func (l *logs) aimCrashes() {
	if info, err := os.Stat(l.file.Filename); err != nil || os.SameFile(info, l.crashes) {
		return
	} else if file, err := os.OpenFile(l.file.Filename, os.O_WRONLY|os.O_APPEND, 0); err == nil {
		_ = debug.SetCrashOutput(file, debug.CrashOptions{}) // it keeps a copy of the descriptor
		l.crashes, _ = info, file.Close()
	}
}

func (l *logs) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file != nil {
		_ = l.file.Close() // nothing is buffered
		l.file = nil
	}
}

// warnings is a log handler for commands. It shows the messages of warnings, and nothing else.
type warnings struct{ out io.Writer }

func (warnings) Enabled(_ context.Context, level slog.Level) bool { return level == slog.LevelWarn }
func (w warnings) WithAttrs([]slog.Attr) slog.Handler             { return w }
func (w warnings) WithGroup(string) slog.Handler                  { return w }

func (w warnings) Handle(_ context.Context, record slog.Record) error {
	_, err := fmt.Fprintln(w.out, "cdmifs: warning:", record.Message)
	return err
}
