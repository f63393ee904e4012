// Package health says what is wrong with a volume, so that `status`, the metrics and the health check agree.
package health

import (
	"fmt"

	"cdmifs/store"
)

// Kind is a problem in one word, which gives away nothing of the volume.
type Kind string

// The kinds.
const (
	Failed     Kind = "failed"
	Outage     Kind = "outage"
	Damage     Kind = "damage"
	Roots      Kind = "roots"
	Collection Kind = "collection"
	Full       Kind = "full"
)

// Kinds lists them, gravest first.
var Kinds = []Kind{Failed, Outage, Damage, Roots, Collection, Full}

// Problem returns the cause and the cure, or nothing if the volume has no problem of this kind.
func (k Kind) Problem(s *store.Status) string {
	switch {
	case k == Failed:
		return s.Failure
	case k == Outage:
		return s.Outage
	case k == Damage && s.DamagedChunks > 0:
		return fmt.Sprintf("damaged chunks: %d; `cdmifs scrub` names the files, and `cdmifs gc` mends or clears the rest", s.DamagedChunks)
	case k == Roots:
		return s.RootsFailure
	case k == Collection && s.CollectFailure != "":
		return "the latest collection failed: " + s.CollectFailure
	case k == Full && s.OutOfInodes:
		return "the store's disk is full: it has no free inodes; delete some files there"
	case k == Full && s.Full:
		return "the store's disk is full; delete files or snapshots, or make room there"
	}
	return ""
}
