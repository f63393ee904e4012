package ds3

import (
	"bytes"
	"cmp"
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"errors"
	"maps"
	"net/http"
	"net/mail"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/time/rate"

	"cdmifs/internal/accounts"
	"cdmifs/internal/objects"
)

// mostSkew bounds how long a request that was overheard can be sent again.
const mostSkew = 15 * time.Minute

// refusalLog keeps a flood of wrong signatures from filling the log.
var refusalLog = rate.NewLimiter(rate.Every(2*time.Second), 50)

// subresources are the only parameters that are signed, in order.
var subresources = strings.Fields("acl delete lifecycle location logging notification partNumber requestPayment response-cache-control " +
	"response-content-disposition response-content-encoding response-content-language response-content-type response-expires " +
	"torrent uploadId uploads versionId versioning versions website")

func (x *exchange) authenticate(head []byte) (err error) {
	credentials, isV2 := strings.CutPrefix(x.r.Header.Get("Authorization"), "AWS ")
	access, signature, _ := strings.Cut(strings.TrimSpace(credentials), ":")
	if !isV2 {
		return objects.Because(errSignature, "sign the request with version 2, and a key from `cdmifs user key`")
	}
	texts := signedTexts(x.r, head)
	x.by, err = x.Accounts.Signer(access, func(secret string) bool {
		return slices.ContainsFunc(texts, func(text string) bool { return hmac.Equal([]byte(sign(secret, text)), []byte(signature)) })
	})
	if errors.Is(err, accounts.ErrWrong) {
		if refusalLog.Allow() {
			x.Log.Warn("a signature was refused", "from", x.r.RemoteAddr)
		}
		return objects.Because(errSignature, "the access key or the signature is wrong; the text to sign is %.1000q", texts[0])
	} else if err != nil {
		return err
	}
	stated := x.r.Header.Get("Date")
	if own := x.r.Header.Get("X-Amz-Date"); own != "" {
		stated = own
	}
	if date, err := mail.ParseDate(stated); err != nil || time.Since(date).Abs() > mostSkew {
		return objects.Because(errDate, "the Date %.60q is not within %v of the server's, %s; set the clock", stated, mostSkew, time.Now().UTC().Format(time.RFC1123Z))
	}
	return nil
}

func sign(secret, text string) string {
	mac := hmac.New(sha1.New, []byte(secret))
	mac.Write([]byte(text))
	return base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

// signedTexts returns what a client may have signed.
func signedTexts(r *http.Request, head []byte) []string {
	path, rawQuery, _ := strings.Cut(r.RequestURI, "?")
	if !strings.HasPrefix(path, "/") { // as it is sent to a proxy
		path = r.URL.EscapedPath()
	}
	texts := textsForPath(r, head, path, rawQuery)
	if len(path) > 1 && strings.Count(path, "/") == 1 { // Amazon's SDKs sign a bucket with a slash that they do not send.
		texts = append(texts, textsForPath(r, head, path+"/", rawQuery)...)
	}
	return texts
}

// textsForPath follows S3's rules, and those of Spectra's Python SDK.
func textsForPath(r *http.Request, head []byte, path, rawQuery string) []string {
	q, _ := parseQuery(rawQuery) // that is refused later
	var terms []string
	for _, name := range subresources {
		if q.has(name) {
			terms = append(terms, strings.TrimSuffix(name+"="+q.get(name), "="))
		}
	}
	standard, python := amzLines(r.Header, head)
	_, checksum := statedChecksum(r.Header)
	text := func(checksum, date, lines, separator string) string {
		resource := path
		if len(terms) > 0 {
			resource += "?" + strings.Join(terms, separator)
		}
		return strings.Join([]string{r.Method, checksum, r.Header.Get("Content-Type"), date, lines + resource}, "\n")
	}
	date := r.Header.Get("Date")
	if r.Header.Get("X-Amz-Date") != "" { // every text must cover the date that counts
		return []string{text(checksum, "", standard, "&"), text(checksum, date, standard, "&")}
	}
	texts := []string{text(checksum, date, standard, "&"), text(checksum, date, python, "?")}
	if r.ContentLength == 0 && r.Header.Get("Content-Type") == "" {
		texts = append(texts, text("", date, "", "?"))
	}
	return texts
}

// amzLines returns the signed headers in lower case and in order of name, and also as they were spelt and in order of line.
func amzLines(header http.Header, head []byte) (standard, python string) {
	spelt := map[string]string{}
	for line := range bytes.Lines(head) {
		if name, _, _ := bytes.Cut(line, []byte(":")); len(name) > len("x-amz-") && strings.EqualFold(string(name[:len("x-amz-")]), "x-amz-") {
			spelt[strings.ToLower(string(name))] = string(name)
		}
	}
	values := map[string]string{}
	for name, list := range header {
		if name = strings.ToLower(name); strings.HasPrefix(name, "x-amz-") {
			values[name] = strings.Join(list, ",")
		}
	}
	var ours, theirs []string
	for _, name := range slices.Sorted(maps.Keys(values)) {
		value := values[name]
		if ours = append(ours, name+":"+value+"\n"); !utf8.ValidString(value) { // Python sends Latin-1 and signs UTF-8
			value, _ = charmap.ISO8859_1.NewDecoder().String(value) // any bytes are that
		}
		theirs = append(theirs, cmp.Or(spelt[name], name)+":"+value+"\n")
	}
	slices.Sort(theirs)
	return strings.Join(ours, ""), strings.Join(theirs, "")
}
