package store

import (
	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/kv/badgerkv"
	"cdmifs/store/internal/space"
)

// The memory that a volume's process may take.
const (
	DefaultMemory = 512 << 20
	MinMemory     = 128 << 20
)

// mostBuffered bounds the writes that are accepted and not yet stored, by the
// disk that storing them may take. The reserve covers them all.
const mostBuffered = 32 << 20

// budget divides the memory. Together with Badger the parts take about half, and
// leave the rest to the garbage collector and the fronts.
type budget struct {
	frames, pages, nodes int64 // caches
	buffered             int64
	uncommitted          int64 // metadata changes that start a commit; twice this waits for one
	collector            int64
}

func newBudget(memory int64) budget {
	return budget{
		frames:      memory / 10,
		pages:       memory / 64,
		nodes:       memory / 16,
		buffered:    min(mostBuffered, memory/16),
		uncommitted: min(8<<20, memory/64),
		collector:   memory / 16,
	}
}

// metaRoom is the free disk that Badger may need at any moment: for its log, to
// flush that, and to compact. It has no way to fail softly without it.
func metaRoom(metaBytes int64) int64 { return 2*badgerkv.MemTableSize + min(metaBytes, 128<<20) }

const (
	framesInFlight = 8 << 20
	// packRoom is the disk that packs may take beyond what is admitted: for data on its way, and to rewrite a pack.
	packRoom = mostBuffered + framesInFlight + chunks.PackTarget
)

func spaceNeeds(metaBytes int64) space.Needs {
	floor, margin := metaRoom(0), metaRoom(metaBytes)
	// The collector's marks spill to disk at about a tenth of the index's size.
	reserve := packRoom + metaBytes/10 + margin + floor
	return space.Needs{Reserve: reserve, Floor: floor, Margin: margin}
}
