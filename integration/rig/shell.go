package rig

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// usualLimit bounds every command, and the life of every daemon.
const usualLimit = 15 * time.Minute

// Shell runs bash scripts, which stop at their first failing command.
type Shell struct {
	T   *testing.T
	Dir string
	Env []string
	// User is who runs them; nil means the test's own user.
	User *syscall.Credential
	// Limit takes the place of the usual one.
	Limit time.Duration
}

// As returns a shell of another user, whose first group has the same number.
func (s Shell) As(uid uint32, groups ...uint32) Shell {
	s.User = &syscall.Credential{Uid: uid, Gid: uid, Groups: groups}
	return s
}

// Command prepares a script, which is killed with its children at the time limit.
func (s Shell) Command(script string) *exec.Cmd {
	ctx, cancel := context.WithCancel(context.Background())
	time.AfterFunc(cmp.Or(s.Limit, usualLimit), cancel)
	cmd := exec.CommandContext(ctx, "bash", "-euo", "pipefail", "-c", `trap 'echo "failed: $BASH_COMMAND" >&2' ERR`+"\n"+script)
	cmd.Dir, cmd.Env = s.Dir, append(append(os.Environ(), "LC_ALL=C", "HOME="+s.Dir), s.Env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: s.User, Setpgid: true, Pdeathsig: unix.SIGTERM}
	cmd.Cancel = func() error { return unix.Kill(-cmd.Process.Pid, unix.SIGKILL) }
	cmd.WaitDelay = 5 * time.Second
	return cmd
}

// Try runs a script, and returns its two outputs and its exit status.
func (s Shell) Try(script string) (stdout, stderr string, status int) {
	s.T.Helper()
	var out, errOut bytes.Buffer
	cmd := s.Command(script)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	if err := cmd.Run(); cmd.ProcessState == nil {
		s.T.Fatal(err)
	}
	return strings.TrimSpace(out.String()), errOut.String(), cmd.ProcessState.ExitCode()
}

// Run returns the output of a script that must succeed.
func (s Shell) Run(script string) string {
	s.T.Helper()
	stdout, stderr, status := s.Try(script)
	if status != 0 {
		s.T.Fatalf("%s\nexit status %d\n%.2000s\n%.2000s", script, status, stdout, stderr)
	}
	return stdout
}

// Expect runs a script that must succeed and print want.
func (s Shell) Expect(script, want string) {
	s.T.Helper()
	if got := s.Run(script); got != want {
		s.T.Errorf("%s\nprinted %.2000q\nwant    %q", script, got, want)
	}
}

// Refuse runs a script that must fail and say why. A status of 0 stands for any failure.
func (s Shell) Refuse(script string, status int, cause string) {
	s.T.Helper()
	_, stderr, got := s.Try(script)
	said, _, _ := strings.Cut(stderr, "failed: "+script)
	if got == 0 || (status != 0 && got != status) || !strings.Contains(said, cause) {
		s.T.Errorf("%s\nexit status %d, want %d\nsaid %.2000q\nwant %q", script, got, status, stderr, cause)
	}
}

// JSON decodes what a script prints.
func JSON[T any](s Shell, script string) (value T) {
	s.T.Helper()
	Must(s.T, json.Unmarshal([]byte(s.Run(script)), &value))
	return value
}

// Same fails unless two trees agree in content and in all that rsync -aHAX keeps.
func (s Shell) Same(a, b string) {
	s.T.Helper()
	s.Expect("rsync -aHAXnci --delete "+a+"/ "+b+"/", "")
}

// Eventually waits for a condition.
func Eventually(t *testing.T, within time.Duration, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(within); !holds(); time.Sleep(min(within/1000, 100*time.Millisecond)) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v in vain until %s", within, what)
		}
	}
}
