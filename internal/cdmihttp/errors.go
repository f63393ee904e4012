package cdmihttp

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"cdmifs/internal/accounts"
	"cdmifs/internal/cdmi"
	"cdmifs/internal/httpfront"
	"cdmifs/internal/jsonstream"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

// statusError is a refusal that only HTTP has.
type statusError struct {
	error
	code int
}

func refusal(code int, format string, args ...any) error {
	return statusError{fmt.Errorf(format, args...), code}
}

var statuses = []struct {
	code   int
	causes []error
}{
	{http.StatusInternalServerError, []error{store.ErrCorrupt}}, // first: damage must never pass for anything else
	{http.StatusUnauthorized, []error{accounts.ErrWrong}},
	{http.StatusTooManyRequests, []error{accounts.ErrThrottled}},
	{http.StatusRequestTimeout, []error{httpfront.ErrStalled}},
	{http.StatusServiceUnavailable, []error{httpfront.ErrBusy, context.Canceled, store.ErrUnreachable}},
	{http.StatusInsufficientStorage, []error{store.ErrNoSpace}},
	{http.StatusForbidden, []error{store.ErrAccess, store.ErrNotPermitted, store.ErrLocked, store.ErrInSnapshot, store.ErrReadOnly}},
	{http.StatusNotFound, []error{store.ErrNotFound, store.ErrStale, store.ErrNotDir, objects.ErrSymlink}},
	{http.StatusConflict, []error{store.ErrExists, store.ErrHasSnapshots, store.ErrNotEmpty, store.ErrChanged, store.ErrUnknownChunk, store.ErrTooManyLinks}},
	{http.StatusRequestEntityTooLarge, []error{store.ErrAttrTooLarge, store.ErrAttrListFull, store.ErrFileTooLarge, jsonstream.ErrTooLarge}},
	{http.StatusBadRequest, []error{
		store.ErrInvalid, store.ErrNameTooLong, store.ErrIsDir, store.ErrCrossDevice, store.ErrUnsupported, store.ErrNotQueue,
		jsonstream.ErrSyntax, httpfront.ErrBroken,
	}},
}

func statusOf(err error) int {
	if own := new(statusError); errors.As(err, own) {
		return own.code
	}
	for _, known := range statuses {
		for _, cause := range known.causes {
			if errors.Is(err, cause) {
				return known.code
			}
		}
	}
	return http.StatusInternalServerError
}

func (x *exchange) fail(err error) {
	const mostMessage = 2000
	code, header, message := statusOf(err), x.w.Header(), err.Error()
	if code == http.StatusInternalServerError && x.r.Context().Err() == nil {
		x.Log.Error("a request failed", "method", x.r.Method, "uri", x.uri, "user", x.by.Name, "cause", err)
	}
	if x.replied {
		httpfront.Abort(x.w)
	}
	for _, name := range []string{"Content-Length", "Content-Encoding", "Etag", "Last-Modified", "Trailer"} {
		header.Del(name)
	}
	switch header.Set("Content-Type", "application/json"); code {
	case http.StatusUnauthorized:
		header.Set("WWW-Authenticate", `Basic realm="cdmifs", charset="UTF-8"`)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		header.Set("Retry-After", "2")
	}
	if len(message) > mostMessage {
		message = message[:mostMessage/2] + "…" + message[len(message)-mostMessage/2:]
	}
	x.w.WriteHeader(code)
	_, _ = fmt.Fprintf(x.w, "{\"error\":%s}\n", cdmi.Text(strings.ToValidUTF8(message, "?"))) // the client may have gone
}

// badSource words a fault in what a request copies, moves or serializes as CDMI wants: as a bad request.
func badSource(field, uri string, err error) error {
	if code := statusOf(err); err != nil && !errors.Is(err, store.ErrLocked) && (code == http.StatusForbidden || code == http.StatusNotFound) {
		return objects.Invalid("%s %.300q: %s", field, uri, err.Error())
	}
	return err
}
