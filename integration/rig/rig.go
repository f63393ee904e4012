// Package rig runs the built binary for black-box tests. A daemon is always a
// process of its own, every volume ends its test with a check, and no mount
// outlives the test binary.
package rig

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

const isolatedVariable = "_CDMIFS_TEST_DIR"

// workDir holds the binaries and every test's files.
var workDir = os.Getenv(isolatedVariable)

// Binary is the path of cdmifs, which is also first on the PATH of every command.
func Binary() string { return filepath.Join(workDir, "bin", "cdmifs") }

// Main is the TestMain of a package of integration tests. As root it runs them
// in a mount namespace of their own, which takes every mount with it.
func Main(m *testing.M) {
	if workDir != "" {
		_ = os.Setenv("PATH", filepath.Dir(Binary())+":"+os.Getenv("PATH")+":/usr/sbin:/sbin")
		syscall.Umask(0o022)
		os.Exit(m.Run())
	}
	if err := runIsolated(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runIsolated() (err error) {
	if workDir, err = os.MkdirTemp("", "cdmifs-test-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(workDir)) }()
	if err := errors.Join(os.Chmod(workDir, 0o755), Build(Binary(), false)); err != nil {
		return err
	}
	runtime.LockOSThread() // the death signal follows the thread
	tests := exec.Command(os.Args[0], os.Args[1:]...)
	tests.Env, tests.Stdout, tests.Stderr = append(os.Environ(), isolatedVariable+"="+workDir), os.Stdout, os.Stderr
	tests.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL}
	if os.Geteuid() == 0 {
		tests.SysProcAttr.Unshareflags = unix.CLONE_NEWNS
	}
	return tests.Run()
}

// Build compiles cdmifs to path, with or without the race detector.
func Build(path string, race bool) error {
	cmd := exec.Command("go", "build", "-o", path, "cdmifs/cmd/cdmifs")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if race {
		cmd.Args, cmd.Env = append([]string{"go", "build", "-race"}, cmd.Args[2:]...), append(cmd.Env, "CGO_ENABLED=1")
	}
	if said, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build cdmifs: %w\n%s", err, said)
	}
	return nil
}

// NeedRoot skips the test for other users, except in CI, where it fails.
func NeedRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() == 0 {
		return
	}
	if os.Getenv("CI") != "" {
		t.Fatal("this test needs root")
	}
	t.Skip("this test needs root")
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Dir returns a new directory that every user can enter.
func Dir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp(workDir, "t")
	Must(t, errors.Join(err, os.Chmod(dir, 0o755)))
	t.Cleanup(func() { _ = os.RemoveAll(dir) }) // Main reports what stays
	return dir
}
