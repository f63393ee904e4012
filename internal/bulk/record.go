package bulk

import (
	"time"

	"cdmifs/store"
)

// Kind says what a job does.
type Kind string

// The kinds.
const (
	Put    Kind = "PUT"
	Get    Kind = "GET"
	Verify Kind = "VERIFY"
)

// Status says whether a job has ended, and how.
type Status string

// The statuses.
const (
	InProgress Status = "IN_PROGRESS"
	Completed  Status = "COMPLETED"
	Canceled   Status = "CANCELED"
)

// Priority orders the jobs that wait for room.
type Priority string

// Normal is the default.
const Normal Priority = "NORMAL"

// Priorities are in falling order.
var Priorities = []Priority{"CRITICAL", "URGENT", "HIGH", Normal, "LOW", "BACKGROUND"}

// Settings are what a client can change in a job.
type Settings struct {
	Name     string
	Priority Priority
	Created  time.Time
	// Protected jobs cannot be canceled by their clients, and Lasting ones do not expire.
	Protected, Lasting bool
}

// Order is what a client asks for, beside the objects.
type Order struct {
	Settings
	Kind Kind
	// BlobSize bounds the blobs of a PUT, unless it is zero.
	BlobSize int64
	// AnyOrder waives the guarantee of order. Implicit counts requests that name no job.
	AnyOrder, Implicit, VerifyWrites bool
}

// Record is a job without its blobs.
type Record struct {
	Order
	ID        ID
	Bucket    string
	BucketIno store.Ino
	User      string
	Claimant  store.Claimant
	Owner     store.Owner
	Groups    []uint32
	Admin     bool

	Chunks       ChunkNumber
	Blobs, Bytes int64
	// Done counts what has been moved or checked. Whole leaves out the bytes of objects that are not complete.
	DoneBlobs, DoneBytes, WholeBytes int64
	// Frontier is the last chunk that the client has turned to.
	Frontier ChunkNumber

	Status              Status
	Touched, Ended      time.Time
	Truncated, TimedOut bool
	// Failures counts the blobs that did not pass a check, and Failure names the first.
	Failures int64
	Failure  string

	// CachedBytes are those that have been moved or checked, or lie ready for a GET.
	CachedBytes int64 `json:"-"`
	Paused      bool  `json:"-"`
}

// The fields of a job's file. The last four are followed by a number.
const (
	recordField store.FieldName = "bulk"
	blobFields  store.FieldName = "bulk/blobs/"
	indexFields store.FieldName = "bulk/index/"
	stateFields store.FieldName = "bulk/state/"
	sumFields   store.FieldName = "bulk/sum/"
	// registryFields are on store.Private, one for each job.
	registryFields store.FieldName = "bulk/"
)
