package fs_test

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"cdmifs/fs"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

// This process is the daemon, and only its children touch the mount.
func TestInvalidationsReachTheKernel(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := t.TempDir()
	mnt := filepath.Join(dir, "mnt")
	v, err := store.Open(filepath.Join(dir, "store"), store.Options{Create: true, Atime: store.AtimeNever})
	must(errors.Join(err, os.Mkdir(mnt, 0o755)))
	server, err := fs.Mount(&objects.Service{Volume: v}, mnt, fs.Options{Source: "test"})
	must(err)
	defer func() {
		err := fs.Unmount(mnt, true)
		server.Stop()
		must(errors.Join(err, server.Wait(), v.Close()))
	}()
	expect := func(script, want string) {
		t.Helper()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		got, err := exec.CommandContext(ctx, "sh", "-c", `cd "$0"; `+script, mnt).Output()
		if err != nil || strings.TrimSpace(string(got)) != want {
			t.Fatalf("%s printed %q, %v; want %q", script, got, err, want)
		}
	}

	const look = "cat old 2>/dev/null || echo gone; test ! -e new || stat -c %s new"
	expect("echo one >old", "")
	expect(look, "one")
	attr, err := v.Lookup(store.Root, "old")
	must(err)
	root := v.As(store.Owner{})
	file, err := root.OpenFile(attr.Ino, true)
	must(err)
	_, err = file.WriteAt([]byte("two, longer\n"), 0, 0)
	file.Close()
	must(err)
	expect("head -c 3 old", "one") // so the kernel does cache
	next, err := root.Scratch()
	must(err)
	_, err = next.WriteAt([]byte("two, longer\n"), 0, 0)
	must(err)
	_, err = root.Revise(attr.Ino, &store.Revision{Content: next})
	next.Close()
	must(err)
	expect(look, "two, longer")

	_, err = root.Clone(attr.Ino, store.Root, "new")
	must(errors.Join(err, root.Unlink(store.Root, "old")))
	expect(look, "gone\n12")
	expect("echo again >old; cat old", "again")
}
