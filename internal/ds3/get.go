package ds3

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"cdmifs/internal/bucket"
	"cdmifs/internal/bulk"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

const mostRanges = 10_000

// parseRanges reads a Range header, which counts from the object's start.
func parseRanges(header string, size int64) (ranges []objects.Range, err error) {
	unit, list, _ := strings.Cut(header, "=")
	for text := range strings.SplitSeq(list, ",") {
		from, to, isRange := strings.Cut(strings.TrimPrefix(strings.TrimSpace(text), "bytes="), "-")
		first, firstErr := strconv.ParseUint(cmp.Or(from, "0"), 10, 63)
		last, lastErr := strconv.ParseUint(cmp.Or(to, strconv.FormatInt(store.MaxFileSize, 10)), 10, 63)
		span := objects.Range{Off: int64(first), End: min(int64(last), size-1) + 1}
		if from == "" { // the last so many bytes
			span = objects.Range{Off: size - min(size, int64(last)), End: size}
		}
		if !strings.EqualFold(strings.TrimSpace(unit), "bytes") || !isRange || from+to == "" || firstErr != nil || lastErr != nil || last < first || len(ranges) == mostRanges {
			return nil, objects.Invalid("the Range %.80q is not up to %d ranges like bytes=0-9,50-59", header, mostRanges)
		} else if span.Length() <= 0 {
			return nil, objects.Because(errRange, "the object has %d bytes, and none in %.60q", size, text)
		}
		ranges = append(ranges, span)
	}
	return ranges, nil
}

func (x *exchange) getObject(b *bucket.Bucket, key bucket.Key) error {
	found, err := b.Find(key)
	if err != nil {
		return err
	}
	who, content := x.by.Actor, new(store.Pinned)
	if x.r.Method == http.MethodHead {
		who = who.Quiet()
	}
	if !key.IsFolder() {
		if content, err = who.Pin(found.Ino); err != nil {
			return err
		}
		defer content.Close()
		found.Attr = content.Attr
	}
	blobs := b.BlobsOf(&found.Attr)
	if err := x.describe(&found.Attr); err != nil || x.r.Method == http.MethodHead {
		x.setBlobChecksums(&blobs)
		x.w.Header().Set("Content-Length", strconv.FormatInt(content.Size, 10))
		return x.status(http.StatusOK, err)
	}
	blob, err := x.transfer(bulk.Get, b, key)
	span, sent := objects.Range{Off: x.query.number("offset", 0, 0), End: content.Size}, func() {}
	switch {
	case err != nil:
		return err
	case blob != nil && blob.Length < blob.Size && !x.query.has("offset") && x.r.Header.Get("Range") == "": // one blob would pass for the object
		if blob.Close(); x.query.get("job") != "" {
			err = objects.Invalid("%.300q has several blobs; give the offset of one", key)
		}
	case blob != nil:
		defer blob.Close()
		span.End, sent, err = blob.Offset+blob.Length, blob.Sent, blob.Matches(&found.Attr)
	case span.Off >= max(1, span.End):
		err = objects.Because(store.ErrNotFound, "%.300q has no blob at the offset %d", key, span.Off)
	case x.query.has("offset") && blobs.Size > 0 && span.Off%blobs.Size == 0:
		span.End = span.Off + min(blobs.Size, span.Length())
	}
	if err != nil {
		return err
	} else if header := x.r.Header.Get("Range"); header != "" {
		return x.sendRanges(content, header, sent)
	}
	if step := blobs.Size; len(blobs.Checksums) > 0 && step > 0 && span.Off%step == 0 && span.Length() == min(step, content.Size-span.Off) {
		x.setChecksum(blobs.Checksums[min(span.Off/step, int64(len(blobs.Checksums)-1))])
	}
	return x.send(http.StatusOK, content, []objects.Range{span}, sent)
}

func (x *exchange) describe(attr *store.Attr) error {
	labels, err := x.Objects.LabelsOf(attr.Ino)
	header := x.w.Header()
	header.Set("Content-Type", labels.MimetypeOrDefault())
	header.Set("ETag", objects.ETag(attr))
	header.Set("Last-Modified", modified(attr).Format(http.TimeFormat))
	header.Set("Accept-Ranges", "bytes")
	return cmp.Or(err, x.setMetadata(attr.Ino))
}

// sendRanges puts them one after another, as the clients expect: never in a multipart body.
func (x *exchange) sendRanges(content *store.Pinned, header string, sent func()) error {
	ranges, err := parseRanges(header, content.Size)
	if err != nil {
		return err
	} else if len(ranges) == 1 {
		x.w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", ranges[0].Off, ranges[0].End-1, content.Size))
	}
	return x.send(http.StatusPartialContent, content, ranges, sent)
}

// send calls sent before the last bytes go: a client may ask for its job as soon as it has them.
func (x *exchange) send(code int, content *store.Pinned, ranges []objects.Range, sent func()) error {
	w := &countdown{Writer: lateWriter{x, code}, last: sent}
	for _, span := range ranges {
		if w.left += span.Length(); w.left < 0 {
			return store.ErrFileTooLarge
		}
	}
	if x.w.Header().Set("Content-Length", strconv.FormatInt(w.left, 10)); w.left == 0 {
		sent()
		return x.status(code, nil)
	}
	for _, span := range ranges {
		if err := objects.Send(x.r.Context(), w, content, span.Off, span.End); err != nil {
			return err
		}
	}
	return nil
}

type countdown struct {
	io.Writer
	left int64
	last func()
}

func (c *countdown) Write(p []byte) (int, error) {
	if c.left -= int64(len(p)); c.left == 0 {
		c.last()
	}
	return c.Writer.Write(p)
}
