package daemon

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestTheLogIsBoundedAndCrashesFollowIt(t *testing.T) {
	dir, l := t.TempDir(), newLogs(nil)
	l.keepIn(dir)
	defer l.close()
	for range 3 * logMiB << 4 {
		l.logger().Warn(strings.Repeat("x", 64<<10))
	}
	if info, err := os.Stat(filepath.Join(dir, logName)); err != nil || info.Size() > logMiB<<20 || !os.SameFile(info, l.crashes) {
		t.Errorf("the log is %+v, %v, and crashes go to %+v", info, err, l.crashes)
	}
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) { // old files go in the background
		if files, _ := os.ReadDir(dir); len(files) == 2 {
			break
		} else if time.Now().After(deadline) {
			t.Fatalf("%d files are kept", len(files))
		}
	}
}
