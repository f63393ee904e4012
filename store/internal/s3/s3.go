// Package s3 reaches the objects under one prefix of a bucket. Every call rides out the server's faults, and only the
// server's own word that an object is absent is taken for that. All other failures are outage.ErrUnreachable.
package s3

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7"

	"cdmifs/store/internal/outage"
)

// Bucket is the objects at an address. Their names count from its prefix.
type Bucket struct {
	Address
	Watch *outage.Watch
	core  *minio.Core
	ctx   context.Context
	// Close ends all calls.
	Close context.CancelFunc
	// anchor names an object that is known to exist, or is empty.
	anchor string
	// anchorMark is a text in the anchor that no other bucket's has.
	anchorMark []byte
	// versioned means that an upload was given a version.
	versioned atomic.Bool
}

// Open makes sure that the bucket is there, or makes it.
func Open(at Address, endpoint string, create bool, watch *outage.Watch) (*Bucket, error) {
	core, err := connect(endpoint, watch.Silence())
	if err != nil {
		return nil, err
	}
	// Someone is waiting, and may have mistyped.
	brief := &outage.Watch{What: watch.What, Patience: watch.Silence() / 6, Log: watch.Log}
	b := &Bucket{Address: at, Watch: brief, core: core}
	b.ctx, b.Close = context.WithCancel(context.Background())
	if err := b.do(request{what: "open it", send: func() error { return b.findBucket(create) }}); err != nil {
		b.Close()
		return nil, fmt.Errorf("%s at %s: %w; check the URL, AWS_ENDPOINT_URL and the credentials",
			at, core.EndpointURL(), err)
	}
	b.Watch = watch
	return b, nil
}

func (b *Bucket) findBucket(create bool) error {
	_, err := b.readPage("", "", 1)
	if create && replyOf(err).Code == minio.NoSuchBucket {
		return b.core.MakeBucket(b.ctx, b.Bucket, minio.MakeBucketOptions{})
	}
	return err
}

// SetAnchor names an object that exists, and holds a mark, for as long as the bucket is in order. From then on a server
// that cannot show that object is taken to be out of order, whatever else it says. No other call may be under way.
func (b *Bucket) SetAnchor(name, mark string) {
	b.anchor = name
	b.anchorMark = []byte(mark)
}

// Remove deletes an object. Repeating it is harmless.
func (b *Bucket) Remove(name string) error {
	err := b.do(request{what: "delete " + b.Prefix + name, send: func() error {
		err := b.core.RemoveObject(b.ctx, b.Bucket, b.Prefix+name, minio.RemoveObjectOptions{})
		if err != nil {
			return b.checkAbsence(name, err)
		}
		return nil
	}})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// KeepsVersions reports whether the bucket is known to keep what is deleted. Credentials that may not ask for that
// still learn it from their first upload.
func (b *Bucket) KeepsVersions() bool {
	if b.versioned.Load() {
		return true
	}
	versioning, err := b.core.GetBucketVersioning(b.ctx, b.Bucket)
	return err == nil && versioning.Enabled()
}

// Above returns the objects under the next shorter prefix, or nil.
func (b *Bucket) Above() *Bucket {
	if b.Prefix == "" {
		return nil
	}
	prefix := b.Prefix[:strings.LastIndexByte(b.Prefix[:len(b.Prefix)-1], '/')+1]
	return &Bucket{Address: Address{b.Bucket, prefix}, Watch: b.Watch, core: b.core, ctx: b.ctx, Close: b.Close}
}
