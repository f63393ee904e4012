package s3

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"io"
	"strings"

	"github.com/minio/minio-go/v7"
)

var errNotStored = errors.New("an upload was acknowledged, but the object is not there")

// TryPut makes one attempt. An error that is not outage.ErrUnreachable comes from reading the content.
func (b *Bucket) TryPut(name string, content io.ReaderAt, size int64) error {
	return b.try(request{what: "write " + b.Prefix + name, send: func() error { return b.upload(name, content, size) }})
}

// Put replaces an object whole.
func (b *Bucket) Put(name string, content []byte) error {
	return b.PutAnew(name, func() ([]byte, error) { return content, nil })
}

// PutAnew is Put with other content for each attempt.
func (b *Bucket) PutAnew(name string, next func() ([]byte, error)) error {
	var nextErr error
	err := b.do(request{what: "write " + b.Prefix + name, send: func() error {
		var content []byte
		content, nextErr = next()
		if nextErr != nil {
			return nil // whatever it is, it is not to be retried here
		}
		return b.upload(name, bytes.NewReader(content), int64(len(content)))
	}})
	if nextErr != nil {
		return nextErr
	}
	return err
}

// upload looks at the anchor before and after, since a gateway may lead for a while to another bucket of the same name.
// That would acknowledge an object which the volume never sees again.
func (b *Bucket) upload(name string, content io.ReaderAt, size int64) error {
	if err := b.checkAnchor(false); err != nil {
		return err
	}
	if err := b.putObject(name, content, size); err != nil {
		return err
	}
	return b.checkAnchor(false)
}

// putObject sends both hashes: SHA-256 for the signature, and Content-MD5, without which a bucket under Object Lock
// takes nothing. That is the one checksum which every server knows.
func (b *Bucket) putObject(name string, content io.ReaderAt, size int64) error {
	shaHash := sha256.New()
	md5Hash := md5.New()
	buf := make([]byte, min(size+1, 256<<10))
	hashes := io.MultiWriter(shaHash, md5Hash)
	if _, err := io.CopyBuffer(hashes, io.NewSectionReader(content, 0, size), buf); err != nil {
		return answer{err}
	}
	md5Sum := md5Hash.Sum(nil)
	info, err := b.core.PutObject(b.ctx, b.Bucket, b.Prefix+name, io.NewSectionReader(content, 0, size), size,
		base64.StdEncoding.EncodeToString(md5Sum), hex.EncodeToString(shaHash.Sum(nil)),
		minio.PutObjectOptions{DisableContentSha256: true})
	if err != nil {
		return err
	}
	if info.VersionID != "" && info.VersionID != "null" {
		b.versioned.Store(true)
	}
	if strings.EqualFold(info.ETag, hex.EncodeToString(md5Sum)) {
		return nil
	}
	return b.confirmUpload(name, content, size)
}

// confirmUpload reads back the end of an object whose ETag is no receipt. Servers that encrypt give such ETags,
// and so does a proxy that says 200 to everything.
func (b *Bucket) confirmUpload(name string, content io.ReaderAt, size int64) error {
	const maxTail = 4 << 10
	off := max(0, size-maxTail)
	want := make([]byte, size-off)
	if _, err := io.ReadFull(io.NewSectionReader(content, off, size-off), want); err != nil {
		return answer{err}
	}
	err := b.readRange(name, off, maxTail, func(body io.Reader, stored int64) error {
		if stored != size {
			return errNotStored
		}
		got := make([]byte, len(want))
		if _, err := io.ReadFull(body, got); err != nil {
			return err
		}
		if !bytes.Equal(got, want) {
			return errNotStored
		}
		return nil
	})
	if errors.Is(err, errAbsent) {
		return errNotStored
	}
	return err
}
