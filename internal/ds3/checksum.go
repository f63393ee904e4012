package ds3

import (
	"crypto/md5"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"hash"
	"hash/crc32"
	"io"
	"net/http"

	"cdmifs/internal/bucket"
	"cdmifs/internal/objects"
)

type checksumType struct {
	name, header string
	new          func() hash.Hash
}

var checksumTypes = []checksumType{
	{"MD5", "Content-MD5", md5.New},
	{"CRC_32", "Content-CRC32", func() hash.Hash { return crc32.NewIEEE() }},
	{"CRC_32C", "Content-CRC32C", func() hash.Hash { return crc32.New(crc32.MakeTable(crc32.Castagnoli)) }},
	{"SHA_256", "Content-SHA256", sha256.New},
	{"SHA_512", "Content-SHA512", sha512.New},
}

// statedChecksum returns the first that a request has.
func statedChecksum(header http.Header) (checksumType, string) {
	for _, kind := range checksumTypes {
		if value := header.Get(kind.header); value != "" {
			return kind, value
		}
	}
	return checksumType{}, ""
}

func (x *exchange) setChecksum(sum bucket.Checksum) {
	for _, kind := range checksumTypes {
		if kind.name == sum.Type {
			x.w.Header()[kind.header] = []string{sum.Value}
		}
	}
}

// checked is a body that ends in an error unless it has its checksum.
type checked struct {
	io.Reader
	digest        hash.Hash
	header, value string
}

func (c *checked) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	if c.digest.Write(p[:n]); !errors.Is(err, io.EOF) {
		return n, err
	} else if got := base64.StdEncoding.EncodeToString(c.digest.Sum(nil)); got != c.value {
		return n, objects.Because(errDigest, "%s is %.100q, and the bytes that came have %s; nothing was stored", c.header, c.value, got)
	}
	return n, err
}

func (x *exchange) body() io.Reader {
	body := io.Reader(x.r.Body)
	for _, kind := range checksumTypes {
		if value := x.r.Header.Get(kind.header); value != "" {
			body = &checked{body, kind.new(), kind.header, value}
		}
	}
	return body
}
