// Package control carries commands to a volume's daemon over a Unix socket: one
// JSON request, then replies up to a last one. Each side knows the other by the
// credentials that the kernel reports.
package control

import (
	"errors"
	"fmt"
	"net"
	"os"

	"golang.org/x/sys/unix"

	"cdmifs/store"
)

// socketName is the socket in the store, which only its owner can reach. Other
// users have an abstract socket, whose name the mount tells.
const socketName = "control"

// Op is what a request asks for.
type Op string

// The requests.
const (
	// OpIdentify is answered at any time, even while the daemon closes.
	OpIdentify Op = "identify"
	OpStatus   Op = "status"
	OpSync     Op = "sync"
	OpCollect  Op = "collect"
	// OpAwaitEnd is acknowledged at once, and answered when the volume is closed.
	OpAwaitEnd Op = "await-end"
	// OpEnd follows an unmount, and ends a daemon that another namespace keeps mounted.
	OpEnd Op = "end"
)

// Request is the one message of a client.
type Request struct {
	Op Op
}

// Identity says which daemon answers.
type Identity struct {
	PID     int
	Store   string
	Mount   string
	Closing bool
	// Jobs counts those that have not ended.
	Jobs int
}

// Reply is one message of the daemon.
type Reply struct {
	Last      bool             `json:",omitempty"`
	Error     string           `json:",omitempty"`
	Progress  *store.Progress  `json:",omitempty"`
	Identity  *Identity        `json:",omitempty"`
	Status    *store.Status    `json:",omitempty"`
	Collected *store.Collected `json:",omitempty"`
}

func peerOf(conn *net.UnixConn) (peer *unix.Ucred, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	controlErr := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	return peer, errors.Join(controlErr, err)
}

// withStoreSocket gives use an address for a store's socket that is short enough
// however long the store's path is.
func withStoreSocket(storeDir string, use func(*net.UnixAddr) error) error {
	dir, err := os.OpenFile(storeDir, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	return errors.Join(use(address(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName))), dir.Close())
}

func address(name string) *net.UnixAddr { return &net.UnixAddr{Net: "unix", Name: name} }
