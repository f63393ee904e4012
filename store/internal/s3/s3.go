// Package s3 reaches the objects under one prefix of a bucket. Every call rides out the server's faults, and only the
// server's own word that an object is absent is taken for that.
package s3

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strconv"
	"strings"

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
	// trusted means that the server has taken the credentials, so that a refusal may pass.
	trusted bool
}

// Open makes sure that the bucket is there, or makes it.
func Open(at Address, endpoint string, create bool, watch *outage.Watch) (*Bucket, error) {
	core, err := connect(endpoint, watch.Silence())
	if err != nil {
		return nil, err
	}
	b := &Bucket{Address: at, Watch: watch, core: core}
	b.ctx, b.Close = context.WithCancel(context.Background())
	first := *b
	first.Watch = &outage.Watch{What: watch.What, Patience: watch.Silence() / 6, Log: watch.Log} // someone is waiting, and may have mistyped
	_, err = first.Holds()
	if create && minio.ToErrorResponse(err).Code == minio.NoSuchBucket {
		err = first.do(func() error { return core.MakeBucket(b.ctx, at.Bucket, minio.MakeBucketOptions{}) })
	}
	if b.trusted = true; err != nil {
		b.Close()
		return nil, fmt.Errorf("%s at %s: %w; check the URL, AWS_ENDPOINT_URL and the credentials", at, core.EndpointURL(), err)
	}
	return b, nil
}

func (b *Bucket) passing(err error) bool {
	status := minio.ToErrorResponse(err).StatusCode
	return !errors.Is(err, fs.ErrNotExist) && (b.trusted || status == 0 || status >= http.StatusInternalServerError || status == http.StatusTooManyRequests)
}

func (b *Bucket) do(attempt func() error) error { return b.Watch.Do(b.ctx, attempt, b.passing) }

func absence(err error) error {
	if reply := minio.ToErrorResponse(err); reply.Code == minio.NoSuchKey || reply.StatusCode == http.StatusRequestedRangeNotSatisfiable {
		return fs.ErrNotExist
	}
	return err
}

// TryPut makes one attempt. The server checks the content against its hash.
func (b *Bucket) TryPut(name string, content io.ReaderAt, size int64) error {
	sum := sha256.New()
	if _, err := io.CopyBuffer(sum, io.NewSectionReader(content, 0, size), make([]byte, min(size+1, 256<<10))); err != nil {
		return err
	}
	_, err := b.core.PutObject(b.ctx, b.Bucket, b.Prefix+name, io.NewSectionReader(content, 0, size), size, "", hex.EncodeToString(sum.Sum(nil)),
		minio.PutObjectOptions{DisableContentSha256: true})
	return err
}

// Put replaces an object whole.
func (b *Bucket) Put(name string, content []byte) error {
	return b.do(func() error { return b.TryPut(name, bytes.NewReader(content), int64(len(content))) })
}

// PutAnew is Put with other content for each attempt.
func (b *Bucket) PutAnew(name string, next func() ([]byte, error)) error {
	var nextErr error
	err := b.do(func() error {
		var content []byte
		if content, nextErr = next(); nextErr != nil {
			return nil
		}
		return b.TryPut(name, bytes.NewReader(content), int64(len(content)))
	})
	return cmp.Or(nextErr, err)
}

// Stream lends up to length bytes from off, and the object's size. Take is called again after a fault in reading.
// An object that is absent, or ends before off, gives fs.ErrNotExist.
func (b *Bucket) Stream(name string, off, length int64, take func(body io.Reader, size int64) error) error {
	return b.do(func() error {
		var opts minio.GetObjectOptions
		_ = opts.SetRange(off, off+length-1) // it is sound
		body, info, header, err := b.core.GetObject(b.ctx, b.Bucket, b.Prefix+name, opts)
		if err != nil {
			return absence(err)
		}
		defer func() { _ = body.Close() }() // it was only read
		if span, total, ranged := strings.Cut(header.Get("Content-Range"), "/"); ranged && strings.HasPrefix(span, fmt.Sprintf("bytes %d-", off)) {
			info.Size, err = strconv.ParseInt(total, 10, 64)
		} else if ranged || off > 0 {
			err = errors.New("the server sends another range than is asked for")
		}
		if err == nil {
			err = take(body, info.Size)
			_, _ = body.Read(make([]byte, 1)) // reaching the end keeps the connection
		}
		return err
	})
}

// Get returns up to most bytes of an object.
func (b *Bucket) Get(name string, most int64) (content []byte, err error) {
	err = b.Stream(name, 0, most, func(body io.Reader, size int64) error {
		content = make([]byte, max(0, min(size, most)))
		_, err := io.ReadFull(body, content)
		return err
	})
	return content, err
}

// TrySize makes one attempt.
func (b *Bucket) TrySize(name string) (int64, error) {
	info, err := b.core.StatObject(b.ctx, b.Bucket, b.Prefix+name, minio.StatObjectOptions{})
	return info.Size, absence(err)
}

// Remove deletes an object. Repeating it is harmless.
func (b *Bucket) Remove(name string) error {
	return b.do(func() error {
		if err := absence(b.core.RemoveObject(b.ctx, b.Bucket, b.Prefix+name, minio.RemoveObjectOptions{})); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	})
}

// List visits the objects beneath a directory, a page at a time. Their names count from there.
func (b *Bucket) List(dir string, visit func(name string, size int64)) error {
	for token, more := "", true; more; {
		page, err := b.page(dir, token, 1000)
		if err != nil {
			return err
		}
		for _, object := range page.Contents {
			visit(strings.TrimPrefix(object.Key, b.Prefix+dir), object.Size)
		}
		token, more = page.NextContinuationToken, page.IsTruncated
	}
	return nil
}

func (b *Bucket) page(dir, token string, most int) (page minio.ListBucketV2Result, err error) {
	err = b.do(func() error {
		page, err = b.core.ListObjectsV2(b.Bucket, b.Prefix+dir, "", token, "", most)
		return err
	})
	return page, err
}

// Holds returns the names of the first few objects.
func (b *Bucket) Holds() (names []string, err error) {
	page, err := b.page("", "", 8)
	for _, object := range page.Contents {
		if name := strings.TrimPrefix(object.Key, b.Prefix); name != "" { // consoles make such an object for a folder
			names = append(names, name)
		}
	}
	return names, err
}

// Above returns the objects under the next shorter prefix, or nil.
func (b *Bucket) Above() *Bucket {
	if b.Prefix == "" {
		return nil
	}
	above := *b
	above.Prefix = b.Prefix[:strings.LastIndexByte(b.Prefix[:len(b.Prefix)-1], '/')+1]
	above.trusted = false // the credentials may be for the prefix alone
	return &above
}
