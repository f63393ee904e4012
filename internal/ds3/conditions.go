package ds3

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"cdmifs/internal/bucket"
	"cdmifs/internal/bulk"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

var errPrecondition = errors.New("the object is not as the request's conditions say; nothing was changed")

// matchesTag reports whether a list of entity tags has the object's. Clients of S3 often leave out the quotes.
func matchesTag(lists []string, attr *store.Attr, allowWeak bool) bool {
	if attr.Ino == 0 {
		return false
	}
	own := strings.Trim(objects.ETag(attr), `"`)
	return slices.ContainsFunc(strings.Split(strings.Join(lists, ","), ","), func(tag string) bool {
		tag = strings.TrimSpace(tag)
		if allowWeak {
			tag = strings.TrimPrefix(tag, "W/")
		}
		return tag == "*" || strings.Trim(tag, `"`) == own
	})
}

func modifiedAfter(attr *store.Attr, since time.Time) bool {
	return attr.Ino != 0 && modified(attr).Truncate(time.Second).After(since)
}

func (x *exchange) isConditional() bool {
	header := x.r.Header
	return header["If-Match"] != nil || header["If-None-Match"] != nil || header.Get("If-Unmodified-Since") != ""
}

// checkUnchanged applies If-Match or, without that, If-Unmodified-Since. An absent object has no inode.
func (x *exchange) checkUnchanged(attr *store.Attr) error {
	if tags := x.r.Header["If-Match"]; tags != nil {
		if !matchesTag(tags, attr, false) {
			return errPrecondition
		}
		return nil
	}
	text := x.r.Header.Get("If-Unmodified-Since")
	if text == "" {
		return nil
	}
	since, err := http.ParseTime(text)
	if err != nil && x.r.Method != http.MethodPut { // HTTP has a read ignore it
		return nil
	}
	if err != nil {
		return objects.Invalid("If-Unmodified-Since is %.60q, and must be a date like %s", text, http.TimeFormat)
	}
	if modifiedAfter(attr, since) {
		return errPrecondition
	}
	return nil
}

// checkReplaceable applies the conditions of a PUT.
func (x *exchange) checkReplaceable(attr *store.Attr) error {
	if matchesTag(x.r.Header["If-None-Match"], attr, true) {
		return errPrecondition
	}
	return x.checkUnchanged(attr)
}

// clientHas applies If-None-Match or, without that, If-Modified-Since to a read.
func (x *exchange) clientHas(attr *store.Attr) bool {
	if tags := x.r.Header["If-None-Match"]; tags != nil {
		return matchesTag(tags, attr, true)
	}
	since, err := http.ParseTime(x.r.Header.Get("If-Modified-Since"))
	return err == nil && !modifiedAfter(attr, since)
}

// rangeHeader is empty if If-Range names another version, of which the client must not get a part.
func (x *exchange) rangeHeader(attr *store.Attr) string {
	validator := x.r.Header.Get("If-Range")
	if validator != "" && validator != objects.ETag(attr) && validator != modified(attr).Format(http.TimeFormat) {
		return ""
	}
	return x.r.Header.Get("Range")
}

// nullVersion is what S3 calls the version in a bucket that keeps only one.
const nullVersion = "null"

// checkVersion refuses a version that the key does not hold now. The object's Id stands for whichever it holds, and so
// does nullVersion.
func (x *exchange) checkVersion(b *bucket.Bucket, key bucket.Key, attr *store.Attr, version string) error {
	for _, current := range []string{"", nullVersion, x.objectID(b.Ino, key)} {
		if strings.EqualFold(version, current) {
			return nil
		}
	}
	if strings.EqualFold(version, x.versionID(b.Ino, key, bulk.VersionOf(attr))) {
		return nil
	}
	return errNoVersion(key, version)
}

func errNoVersion(key bucket.Key, version string) error {
	return objects.Because(bucket.ErrNoObject, "%.300q has one version, and it is not %.60q", key, version)
}

// checkVersionAt is checkVersion for an object that has not been found yet.
func (x *exchange) checkVersionAt(b *bucket.Bucket, key bucket.Key, version string) error {
	if version == "" {
		return nil
	}
	found, err := b.Find(key)
	if err != nil {
		return err
	}
	return x.checkVersion(b, key, &found.Attr, version)
}

// wantedVersion returns the one that the query names, in the spelling of DS3 or of S3.
func (x *exchange) wantedVersion() (string, error) {
	ds3, s3 := x.query.get("version_id"), x.query.get("versionId")
	if ds3 != "" && s3 != "" {
		return "", objects.Invalid("give version_id or versionId, not both")
	}
	return ds3 + s3, nil
}
