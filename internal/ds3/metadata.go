package ds3

import (
	"fmt"
	"strconv"
	"strings"

	"cdmifs/internal/bucket"
	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/internal/posix"
	"cdmifs/store"
	"cdmifs/xattrmap"
)

const (
	metaPrefix = "x-amz-meta-"
	// Python refuses a reply that has more than 100 headers.
	mostItems, mostHeaders = 80, 90
	mostItemBytes          = 32 << 10
)

// edit returns the metadata of a PUT, which take the place of all that the object had.
func (x *exchange) edit() (*objects.Edit, error) {
	edit, size := &objects.Edit{Items: cdmi.Metadata{}}, 0
	edit.Encoding, edit.Mimetype = objects.Base64, x.r.Header.Get("Content-Type")
	for name, values := range x.r.Header {
		item, isItem := strings.CutPrefix(strings.ToLower(name), metaPrefix)
		if !isItem {
			continue
		} else if item == "" || len(item) > store.MaxName-len("user.") || item == "cdmi_acl" || xattrmap.ClassOf(item, true) != xattrmap.Ordinary || xattrmap.Unescape(item) != item {
			return nil, objects.Invalid("the name of the metadata %.80q is reserved, or has not 1 to %d bytes", item, store.MaxName-len("user."))
		}
		value := strings.Join(values, ",")
		if err := x.Objects.CheckHonoured(item, []byte(value)); err != nil {
			return nil, fmt.Errorf("metadata %.80q: %w", item, err)
		}
		edit.Items[item], size = xattrmap.ToValue([]byte(value), true), size+len(item)+len(value)
	}
	if len(edit.Items) > mostItems || size > mostItemBytes {
		return nil, objects.Invalid("an object may be put with %d items of metadata, and %d bytes of them", mostItems, mostItemBytes)
	}
	return edit, edit.AddTo(new(store.Revision), store.Attr{})
}

func fitsHeader(item string, value []byte) bool {
	const punctuation = "!#$%&'*+-.^_`|~"
	return !strings.ContainsFunc(item, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9') && !strings.ContainsRune(punctuation, r)
	}) &&
		!strings.ContainsFunc(string(value), func(r rune) bool { return (r < ' ' && r != '\t') || r == 0x7f })
}

// setMetadata counts what no header can hold. The names bypass Header.Set, since Python looks for them in lower case.
func (x *exchange) setMetadata(ino store.Ino) error {
	xattrs, err := x.by.Xattrs(ino, posix.MaxXattrs)
	header, count, size, missing := x.w.Header(), 0, 0, 0
	for _, attribute := range xattrs {
		item, isUsers := strings.CutPrefix(attribute.Name, "user.")
		name := metaPrefix + strings.ToLower(item)
		if grown := size + len(item) + len(attribute.Value); isUsers && count < mostItems && grown <= mostItemBytes && header[name] == nil && fitsHeader(name, attribute.Value) {
			header[name], count, size = []string{string(attribute.Value)}, count+1, grown
		} else if isUsers {
			missing++
		}
	}
	if missing > 0 {
		header["x-amz-missing-meta"] = []string{strconv.Itoa(missing)}
	}
	return err
}

// setBlobChecksums lists those with which an object was put, if they fit.
func (x *exchange) setBlobChecksums(blobs *bucket.Blobs) {
	header := x.w.Header()
	if len(blobs.Checksums) == 0 || len(header)+len(blobs.Checksums) > mostHeaders {
		return
	}
	header["ds3-blob-checksum-type"] = []string{blobs.Checksums[0].Type}
	for i, sum := range blobs.Checksums {
		header["ds3-blob-checksum-offset-"+strconv.FormatInt(int64(i)*blobs.Size, 10)] = []string{sum.Value}
	}
}
