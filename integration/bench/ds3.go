package main

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// archiver is a client of a site's DS3 listener.
type archiver struct {
	site   *site
	url    string
	Access string `json:"access_key"`
	Secret string `json:"secret_key"`
}

type bulkJob struct {
	ID    string `xml:"JobId,attr"`
	Blobs []struct {
		Offset int64 `xml:",attr"`
		Length int64 `xml:",attr"`
	} `xml:"Objects>Object"`
}

func (s *site) archiver() *archiver {
	a := &archiver{site: s, url: strings.TrimPrefix(s.listener("ds3")[0], "URL=")}
	check(json.Unmarshal([]byte(s.sh(`mkdir -p mnt/b; "$CDMIFS" user key mnt bench`)), a))
	return a
}

func (a *archiver) send(method, uri string, body io.Reader, length int64) []byte {
	request := must(http.NewRequestWithContext(a.site.ctx, method, a.url+uri, body))
	date, mac := time.Now().Format(time.RFC1123Z), hmac.New(sha1.New, []byte(a.Secret))
	mac.Write([]byte(method + "\n\n\n" + date + "\n" + request.URL.Path))
	request.Header.Set("Date", date)
	request.Header.Set("Authorization", "AWS "+a.Access+":"+base64.StdEncoding.EncodeToString(mac.Sum(nil)))
	request.ContentLength = length
	reply := must(http.DefaultClient.Do(request))
	text := must(io.ReadAll(reply.Body))
	if check(reply.Body.Close()); reply.StatusCode != http.StatusOK {
		check(fmt.Errorf("%s %s: %s", method, uri, text))
	}
	return text
}

func (a *archiver) start(operation string, list []byte) []byte {
	return a.send(http.MethodPut, "/_rest_/bucket/b?operation=start_bulk_"+operation, bytes.NewReader(list), int64(len(list)))
}

func decodeJob(text []byte) (job bulkJob) {
	check(xml.Unmarshal(text, &job))
	return job
}

// putLarge sends the blobs one after another, as the plain PUT has one stream.
func (a *archiver) putLarge(path string) {
	file := must(os.Open(path))
	defer func() { check(file.Close()) }()
	job := decodeJob(a.start("put", fmt.Appendf(nil, `<Objects><Object Name="a" Size="%d"/></Objects>`, must(file.Stat()).Size())))
	for _, blob := range decodeJob(a.send(http.MethodGet, "/_rest_/job_chunk?job="+job.ID, nil, 0)).Blobs {
		must(file.Seek(blob.Offset, io.SeekStart))
		a.send(http.MethodPut, fmt.Sprintf("/b/a?job=%s&offset=%d", job.ID, blob.Offset), io.LimitReader(file, blob.Length), blob.Length)
	}
}

// planAndPoll returns the seconds that a job of so many objects takes to be planned and listed, and those of one poll.
func (a *archiver) planAndPoll(objects int) (planning, polling float64) {
	const polls = 50
	list := []byte("<Objects>")
	for i := range objects {
		list = fmt.Appendf(list, `<Object Name="archive/%d/%d/file-%d.dat" Size="4096"/>`, objects, i/1000, i)
	}
	var reply []byte
	planning = timed(func() { reply = a.start("put", append(list, "</Objects>"...)) })
	job := decodeJob(reply)
	if len(job.Blobs) != objects {
		check(fmt.Errorf("a job of %d objects has %d blobs", objects, len(job.Blobs)))
	}
	return planning, timed(func() {
		for range polls {
			a.send(http.MethodGet, "/_rest_/job_chunk?job="+job.ID, nil, 0)
		}
	}) / polls
}

func bulkJobs(b *bench) {
	scaleTable("Spectra S3")
	results, peak := samples{}, 0.0
	for range b.runs {
		b.at(served, func(s *site) { results.add("plain", s.request(curl+`-T "$DATA/random" "$URL/a"`)) })
		b.at(served, func(s *site) {
			s.mounted(func() {
				a := s.archiver()
				s.sh("sync")
				results.add("bulk", timed(func() { a.putLarge(filepath.Join(b.data, "random")) }))
				s.sh(`cmp "$DATA/random" mnt/b/a`)
				_, small := a.planAndPoll(6000)
				planning, large := a.planAndPoll(500_000)
				results.add("planning", planning)
				results.add("poll", large)
				results.add("small poll", small)
			})
			peak = max(peak, s.peak)
		})
	}
	note("Bulk PUT of 1 GiB, s", results.median("bulk"))
	atLeast("Its speed against a plain PUT", results.median("plain")/results.median("bulk"), 0.8)
	atMost("Plan and list a job of 500,000 objects, s", results.median("planning"), 10)
	note("Poll its window of 6,000, ms", 1000*results.median("poll"))
	atMost("Against a job that is only that window", results.median("poll")/results.median("small poll"), 1.3)
	peakMemory(peak)
}
