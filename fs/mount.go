package fs

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	fsType     = "cdmifs"
	devicePath = "/dev/fuse"
)

func openDevice() (int, error) {
	fd, err := unix.Open(devicePath, unix.O_RDWR|unix.O_CLOEXEC, 0)
	switch {
	case errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENXIO):
		return 0, fmt.Errorf("%s is missing: run `modprobe fuse` as root, or in a container pass the device in (--device %[1]s)", devicePath)
	case err != nil: // fusermount3 opens it with the user's rights too
		return 0, fmt.Errorf("open %s: %w; it should have mode 0666, and a container must be allowed to use it", devicePath, err)
	}
	return fd, nil
}

// Available says why this process cannot use FUSE, if it cannot.
func Available() error {
	fd, err := openDevice()
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

// attach mounts an empty connection on dir and returns its descriptor.
func attach(dir string, opts *Options) (int, error) {
	fd, err := openDevice()
	if err != nil {
		return 0, err
	}
	options := []string{"default_permissions", fmt.Sprintf("max_read=%d", mostTransfer)}
	if opts.AllowOther {
		options = append(options, "allow_other")
	}
	data := fmt.Sprintf("fd=%d,rootmode=40000,user_id=%d,group_id=%d,%s", fd, os.Geteuid(), os.Getegid(), strings.Join(options, ","))
	if err = unix.Mount(opts.Source, dir, "fuse."+fsType, opts.Flags, data); err == nil {
		return fd, nil
	}
	_ = unix.Close(fd) // unused
	if !errors.Is(err, unix.EPERM) {
		return 0, fmt.Errorf("mount on %q: %w", dir, err)
	}
	return attachThroughHelper(dir, append(options, helperOptions(opts)...))
}

// helperOptions spells for fusermount3 what mount(2) takes apart from its data.
func helperOptions(opts *Options) []string {
	options := []string{"subtype=" + fsType, "fsname=" + strings.NewReplacer(`\`, `\\`, `,`, `\,`).Replace(opts.Source)}
	for _, flag := range []struct {
		bit        uintptr
		set, unset string
	}{
		{unix.MS_RDONLY, "ro", "rw"}, {unix.MS_NOSUID, "nosuid", "suid"}, {unix.MS_NODEV, "nodev", "dev"},
		{unix.MS_NOEXEC, "noexec", "exec"}, {unix.MS_SYNCHRONOUS, "sync", "async"},
		{unix.MS_NOATIME, "noatime", ""}, {unix.MS_DIRSYNC, "dirsync", ""},
	} {
		if opts.Flags&flag.bit != 0 {
			options = append(options, flag.set)
		} else if flag.unset != "" {
			options = append(options, flag.unset)
		}
	}
	return options
}

// attachThroughHelper has the setuid helper mount, and hand back the descriptor.
func attachThroughHelper(dir string, options []string) (int, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	theirs := os.NewFile(uintptr(pair[1]), "fusermount socket")
	defer func() { _ = errors.Join(unix.Close(pair[0]), theirs.Close()) }() // nothing is buffered
	if err := runHelper(theirs, "-o", strings.Join(options, ","), "--", dir); err != nil {
		return 0, fmt.Errorf("mount on %q: %w", dir, err)
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC|unix.MSG_DONTWAIT)
	if err != nil {
		return 0, fmt.Errorf("receive the mount from fusermount3: %w", err)
	}
	if messages, err := unix.ParseSocketControlMessage(control[:n]); err == nil && len(messages) == 1 {
		if fds, err := unix.ParseUnixRights(&messages[0]); err == nil && len(fds) == 1 {
			return fds[0], nil
		}
	}
	return 0, errors.New("fusermount3 handed back no mount")
}

func runHelper(socket *os.File, args ...string) error {
	for _, name := range []string{"fusermount3", "/usr/bin/fusermount3", "/bin/fusermount3", "fusermount"} {
		path, err := exec.LookPath(name)
		if err != nil {
			continue
		}
		cmd := exec.Command(path, args...)
		cmd.Env = []string{"LC_ALL=C"}
		if socket != nil {
			cmd.Env, cmd.ExtraFiles = append(cmd.Env, "_FUSE_COMMFD=3"), []*os.File{socket}
		}
		switch said, err := cmd.CombinedOutput(); {
		case err == nil:
			return nil
		case bytes.Contains(said, []byte("resource busy")): // the helper has no other way to tell
			return unix.EBUSY
		default:
			return fmt.Errorf("%s: %w", bytes.TrimSpace(said), err)
		}
	}
	return errors.New("fusermount3 is missing, and only root can do without it: install the fuse3 package")
}

// Unmount unmounts dir. A lazy unmount succeeds while files are open; any other
// then gives an error that wraps unix.EBUSY.
func Unmount(dir string, lazy bool) error {
	flags, option := unix.UMOUNT_NOFOLLOW, "-u"
	if lazy {
		flags, option = flags|unix.MNT_DETACH, "-uz"
	}
	err := unix.Unmount(dir, flags)
	if errors.Is(err, unix.EPERM) {
		err = runHelper(nil, option, "--", dir)
	}
	if err != nil {
		return fmt.Errorf("unmount %q: %w", dir, err)
	}
	return nil
}
