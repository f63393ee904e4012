package daemon

import (
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"runtime/pprof"

	"golang.org/x/sys/unix"
)

// profileVariable names a directory for CPU and allocation profiles of the whole run.
const profileVariable = "CDMIFS_PROFILE"

// tuneRuntime fits the Go runtime to a budget, and returns what to do at the end.
func tuneRuntime(memory int64) (finish func()) {
	// The limit is a soft one, and leaves out Badger's buffers and the binary.
	debug.SetMemoryLimit(memory * 3 / 4)
	debug.SetGCPercent(200)
	// Badger reads and writes through mappings. A thread that waits in a page
	// fault keeps its processor from the other goroutines.
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2)
	preferHugePages(memory / 2)

	dir := os.Getenv(profileVariable)
	if dir == "" {
		return func() {}
	}
	// Profiles are an aid, and no reason to fail: a missing file tells enough.
	cpu, _ := os.Create(filepath.Join(dir, "cpu.pprof"))
	allocations, _ := os.Create(filepath.Join(dir, "allocs.pprof"))
	_ = pprof.StartCPUProfile(cpu)
	return func() {
		pprof.StopCPUProfile()
		_ = pprof.Lookup("allocs").WriteTo(allocations, 0)
		_, _ = cpu.Close(), allocations.Close()
	}
}

// preferHugePages marks the addresses that the heap will grow into, without
// touching them. Faulting the heap in 4 KiB at a time takes a tenth of a backup.
func preferHugePages(bytes int64) {
	_ = unix.Madvise(make([]byte, min(bytes, 1<<30)), unix.MADV_HUGEPAGE) // only a hint
	runtime.GC()
}
