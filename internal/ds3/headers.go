package ds3

import (
	"net/http"
	"slices"
	"strings"

	"cdmifs/internal/objects"
)

// headerGroup is a set of the headers that only some calls honour.
type headerGroup uint8

const (
	aclHeaders headerGroup = 1 << iota
	conditionHeaders
	// cacheHeaders only spare a reply that the client already has, so any read may answer in full.
	cacheHeaders
	metadataHeaders
	rangeHeaders

	readHeaders = conditionHeaders | cacheHeaders | metadataHeaders | rangeHeaders
)

// significantPrefixes start the names of the headers by which a client asks for something. Any such header that is
// not known is refused. All others pass, since proxies and libraries add headers that no list could hold.
var significantPrefixes = strings.Fields("content- if- range x-amz- ds3- digest repr-digest x-checksum " +
	"x-http-method x-method-override " +
	// These are how other object stores and WebDAV spell conditions, copies, locks and encryption.
	"x-cdmi- x-emc- x-minio- x-oss- x-rgw- x-copy- x-delete- x-object- destination overwrite lock-token " +
	"x-goog-acl x-goog-copy- x-goog-encryption- x-goog-hash x-goog-if- " +
	"x-ms-blob- x-ms-content- x-ms-copy- x-ms-encryption- x-ms-if- x-ms-immutability- x-ms-lease- x-ms-legal-hold " +
	"x-ms-range x-update-range upload-offset")

// headerRule says when a header is accepted.
type headerRule struct {
	// group is zero for a header that any call accepts.
	group headerGroup
	// only, if set, is the one value that is honoured.
	only string
}

var headerRules = map[string]headerRule{
	"if-match":            {group: conditionHeaders},
	"if-unmodified-since": {group: conditionHeaders},
	"if-none-match":       {group: conditionHeaders | cacheHeaders},
	"if-modified-since":   {group: cacheHeaders},
	"if-range":            {group: rangeHeaders},
	"range":               {group: rangeHeaders},
	"x-amz-acl":           {group: aclHeaders, only: "private"},

	// These values ask for what happens anyway.
	"content-encoding":                 {only: "identity"},
	"content-transfer-encoding":        {only: "binary"},
	"x-amz-storage-class":              {only: "STANDARD"},
	"x-amz-object-lock-legal-hold":     {only: "OFF"},
	"x-amz-bucket-object-lock-enabled": {only: "false"},

	// These describe the request or its client, or ask for optional parts of the reply.
	"content-length":                   {},
	"content-type":                     {},
	"content-language":                 {},
	"content-disposition":              {},
	"x-amz-date":                       {},
	"x-amz-user-agent":                 {},
	"x-amz-api-version":                {},
	"x-amz-security-token":             {},
	"x-amz-request-payer":              {},
	"x-amz-cf-id":                      {},
	"x-amz-te":                         {},
	"x-amz-checksum-mode":              {},
	"x-amz-optional-object-attributes": {},
	"x-amz-sdk-checksum-algorithm":     {}, // the checksum itself has a header of its own
}

// checkHeaders refuses a request that asks for more than its call honours.
func checkHeaders(r *http.Request, honoured headerGroup) error {
	if r.Method == http.MethodGet || r.Method == http.MethodHead {
		honoured |= cacheHeaders | metadataHeaders
	}
	if isAWSChunked(r.Header) {
		return objects.Because(errNotImplemented, "cdmifs does not support aws-chunked bodies; nothing was stored; "+
			"with Amazon's SDKs set AWS_REQUEST_CHECKSUM_CALCULATION=when_required")
	}
	for name, values := range r.Header {
		if err := checkHeader(strings.ToLower(name), values, honoured); err != nil {
			return err
		}
	}
	for name := range r.Trailer {
		return errTrailer(name)
	}
	return nil
}

func isAWSChunked(header http.Header) bool {
	return strings.Contains(strings.ToLower(strings.Join(header.Values("Content-Encoding"), ",")), "aws-chunked") ||
		strings.HasPrefix(header.Get("X-Amz-Content-Sha256"), "STREAMING-")
}

func checkHeader(name string, values []string, honoured headerGroup) error {
	hasPrefix := func(prefix string) bool { return strings.HasPrefix(name, prefix) }
	if name != "if" && !slices.ContainsFunc(significantPrefixes, hasPrefix) {
		return nil
	}
	rule, known := headerRules[name]
	switch {
	case isChecksumHeader(name):
		return nil
	case hasPrefix(metaPrefix):
		rule = headerRule{group: metadataHeaders}
		known = true
	case name == "if-match" || name == "if-none-match": // they are lists, and an empty one is a condition too
	case strings.Join(values, "") == "" && name != "x-amz-copy-source": // it asks for nothing, as with no tags
		return nil
	case len(values) > 1 && rule.group != 0:
		return objects.Invalid("the header %s is given more than once", name)
	}
	if !known || (rule.group != 0 && rule.group&honoured == 0) {
		return errRefused("the header %.60q in this call", name)
	}
	for _, value := range values {
		if rule.only != "" && !strings.EqualFold(value, rule.only) {
			return errRefused("%s: %.60q, only %q", name, value, rule.only)
		}
	}
	return nil
}

func errTrailer(name string) error { return errRefused("trailers, such as %.60q", name) }

func (x *exchange) isPrivate() bool { return x.r.Header.Get("X-Amz-Acl") != "" }
