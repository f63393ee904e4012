// Package store is a cdmifs volume: a POSIX tree whose file content is kept once
// per distinct chunk. It holds every rule of the tree, and knows nothing of FUSE
// or HTTP.
//
// Changes are visible at once and durable within a few seconds, or when Sync
// returns. After a crash the volume opens, with no repair, as a commit left it:
// no operation is half applied, and a file's size, mtime and name are never
// ahead of its data. Damaged data gives an error, never wrong bytes.
//
// Locks are taken in this order:
//
//	snapshots.turn, snapshots.mirroring, Volume.committing, Volume.editing, Volume.gate, Volume.moving,
//	node.writing, node.storing, Volume.deriving, node.mu (by rising inode number),
//	and last the inner locks of writeBehind, changes, snapshots, the caches and chunks.
package store
