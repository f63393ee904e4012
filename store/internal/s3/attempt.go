package s3

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"slices"

	"github.com/minio/minio-go/v7"

	"cdmifs/store/internal/outage"
)

// errAbsent is an attempt's word for an object, a range or a listing with nothing in it. It is not fs.ErrNotExist,
// which a fault of the local machine could wrap too.
var errAbsent = errors.New("there is no such object")

// maxAnchor is how much of the anchor is searched for its mark.
const maxAnchor = 64 << 10

// answer is an error that a request ends with as it is, and that is no fault of the server.
type answer struct{ error }

func isFault(err error) bool { return !errors.As(err, new(answer)) }

// request is one thing to ask of the server.
type request struct {
	// what names the request in errors.
	what string
	// send makes one attempt.
	send func() error
	// listing means that the anchor must be listed, and not just read, for the server to be believed.
	listing bool
}

// do repeats a request until the server answers, or has failed for too long.
func (b *Bucket) do(r request) error {
	return b.finish(b.Watch.Do(b.ctx, func() error { return b.attempt(r) }, isFault))
}

// try is do with a single attempt.
func (b *Bucket) try(r request) error {
	return b.finish(b.Watch.Try(b.ctx, func() error { return b.attempt(r) }, isFault))
}

func (b *Bucket) finish(err error) error {
	var final answer
	if errors.As(err, &final) {
		return final.error
	}
	if errors.Is(err, outage.ErrUnreachable) && b.anchor != "" {
		b.Watch.ProbeUntilWell(b.ctx, func() error { return b.checkAnchor(false) })
	}
	return err
}

// attempt returns nil, an answer or a fault.
//
// Changed keys, a gateway with no storage behind it and a bucket that is being restored all say no to everything
// for a while. So a no counts only if the server can show the anchor, and then says no again.
func (b *Bucket) attempt(r request) error {
	err := r.send()
	if isDenial(err) && b.anchor != "" {
		if err := b.checkAnchor(r.listing); err != nil {
			return err
		}
		err = r.send()
	}
	switch {
	case err == nil || !isFault(err):
		return err
	case errors.Is(err, errAbsent):
		return answer{fs.ErrNotExist}
	case isDenial(err):
		return answer{b.Watch.Refusal(explain(r.what, err))}
	}
	return explain(r.what, err)
}

func (b *Bucket) checkAnchor(listing bool) error {
	if b.anchor == "" {
		return nil
	}
	err := b.readRange(b.anchor, 0, maxAnchor, b.findMark)
	if err == nil && listing {
		err = b.findInListing(b.anchor)
	}
	if errors.Is(err, errAbsent) {
		return fmt.Errorf("%s/%s has gone; bring the bucket's contents back", b, b.anchor)
	}
	if err != nil {
		return explain("read "+b.Prefix+b.anchor, err)
	}
	return nil
}

func (b *Bucket) findMark(body io.Reader, size int64) error {
	text := make([]byte, min(size, maxAnchor))
	if _, err := io.ReadFull(body, text); err != nil {
		return err
	}
	if !bytes.Contains(text, b.anchorMark) {
		return errors.New("it is not this volume's; see that the endpoint leads to the right server")
	}
	return nil
}

// transientCodes come with a status of 400, though the same request may well work the next time.
var transientCodes = []string{
	"BadDigest", "IncompleteBody", "RequestTimeout", "SlowDown", "Throttling", "XAmzContentSHA256Mismatch",
}

// isDenial reports whether an attempt was turned down, as opposed to having failed on its way.
func isDenial(err error) bool {
	if errors.Is(err, errAbsent) {
		return true
	}
	var foreign foreignReply
	if errors.As(err, &foreign) {
		// A 404 is what a proxy says while it has no server to turn to.
		return foreign.status != http.StatusNotFound && isDenyingStatus(foreign.status)
	}
	reply := replyOf(err)
	return isDenyingStatus(reply.StatusCode) && !slices.Contains(transientCodes, reply.Code)
}

func isDenyingStatus(status int) bool {
	switch status {
	case http.StatusRequestTimeout, http.StatusConflict, http.StatusTooEarly, http.StatusTooManyRequests:
		return false
	case http.StatusMovedPermanently, http.StatusPermanentRedirect, http.StatusNotImplemented:
		return true
	}
	return status >= http.StatusBadRequest && status < http.StatusInternalServerError
}

// replyOf returns the server's error document, or an empty one.
func replyOf(err error) (reply minio.ErrorResponse) {
	errors.As(err, &reply)
	return reply
}

// explain adds what the client library leaves out of an error's text, and the cure where one is known.
func explain(what string, err error) error {
	var foreign foreignReply
	if errors.As(err, &foreign) {
		return fmt.Errorf("%s: %w", what, foreign)
	}
	reply := replyOf(err)
	switch reply.StatusCode {
	case 0:
		return fmt.Errorf("%s: %w", what, err)
	case http.StatusUnauthorized, http.StatusForbidden:
		return fmt.Errorf("%s: %w (%d %s); see to the keys and to what they may do",
			what, err, reply.StatusCode, reply.Code)
	}
	return fmt.Errorf("%s: %w (%d %s)", what, err, reply.StatusCode, reply.Code)
}
