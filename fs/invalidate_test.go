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
	server, err := fs.Mount(v, mnt, fs.Options{Source: "test"})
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

	const look = "cat old; test -e new && echo new; test -e old || echo gone"
	expect("echo one >old", "")
	expect(look, "one")
	attr, err := v.Lookup(store.Root, "old")
	must(err)
	file, err := v.OpenFile(attr.Ino, true)
	must(err)
	_, err = file.WriteAt([]byte("two, longer"), 0, 0)
	file.Close()
	must(errors.Join(err, v.Rename(store.Root, "old", store.Root, "new", 0, store.Owner{})))

	expect(look, "one") // so the kernel does cache all three
	must(server.InvalidateInode(attr.Ino))
	expect(look, "two, longer")
	must(errors.Join(server.InvalidateEntry(store.Root, "old"), server.InvalidateEntry(store.Root, "new")))
	expect(look, "new\ngone")
}
