package main

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
)

// served is cdmifs with its listeners, and a user.
var served = system{name: cdmifs.name, mount: cdmifs.mount + " --listen 0 --ds3-listen 0", unmount: cdmifs.unmount,
	init: `"$CDMIFS" mount store mnt; echo bench | "$CDMIFS" user add mnt bench --uid $UID --password-stdin; "$CDMIFS" umount mnt`}

// listener returns the environment that leads to a mounted site's: http or ds3.
func (s *site) listener(name string) []string {
	url := s.sh(`"$CDMIFS" status --json mnt | grep -oP '"` + name + `": "\K[^"]*(?=/")'`)
	return []string{"URL=" + url, "CDMIFS_USER=bench", "CDMIFS_PASSWORD=bench"}
}

const curl = "curl -sSf -u bench:bench "

// request times a script, after a first request has paid for the login.
func (s *site) request(script string) (seconds float64) {
	s.mounted(func() {
		env := s.listener("http")
		s.sh(curl+`"$URL/" >/dev/null; cat "$DATA/random" >/dev/null; sync`, env...)
		seconds = s.timed(script, env...)
	})
	return seconds
}

func overHTTP(b *bench) {
	scaleTable("HTTP")
	results := samples{}
	for range b.runs {
		b.at(served, func(s *site) {
			results.add("cp in", s.request(`cp "$DATA/random" mnt/a; sync mnt`))
			results.add("cp out", s.request(`cat mnt/a >/dev/null`))
		})
		b.at(served, func(s *site) {
			results.add("put", s.request(curl+`-T "$DATA/random" "$URL/a"`))
			results.add("get", s.request(curl+`"$URL/a" -o /dev/null`))
			s.request(curl + `"$URL/a" | cmp - "$DATA/random"`)
		})
	}
	note("PUT 1 GiB, s", results.median("put"))
	atMost("Against cp into the mount", results.median("put")/results.median("cp in"), 1)
	note("GET it, s", results.median("get"))
	atMost("Against cat from the mount", results.median("get")/results.median("cp out"), 1)
	b.at(served, func(s *site) {
		const value = `for i in $(seq 10); do cat "$DATA/random"; done`
		note("PUT 10 GiB as base64 in JSON, s", s.request(`{ printf '{"valuetransferencoding":"base64","value":"'; `+value+` | base64 -w0; printf '"}'; } | `+
			curl+`-T - -H 'Content-Type: application/cdmi-object' "$URL/a" -o /dev/null`))
		note("GET it so, s", s.request(`[ $(`+curl+`"$URL/a?value" | wc -c) = 14316557669 ]`))
		s.mounted(func() { s.sh(value + " | cmp - mnt/a") })
		s.mounted(s.crowd)
		peakMemory(s.peak)
	})
}

// crowd has 64 clients write, read and delete for as long as an rsync takes.
func (s *site) crowd() {
	url := strings.TrimPrefix(s.listener("http")[0], "URL=")
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}
	defer client.CloseIdleConnections()
	var requests, failures atomic.Int64
	try := func(method, uri string, body, want []byte) {
		request := must(http.NewRequestWithContext(s.ctx, method, url+uri, bytes.NewReader(body)))
		request.SetBasicAuth("bench", "bench")
		reply, err := client.Do(request)
		if requests.Add(1); err != nil {
			failures.Add(1)
			return
		}
		got, err := io.ReadAll(reply.Body)
		if reply.Body.Close() != nil || err != nil || reply.StatusCode >= http.StatusMultipleChoices || !bytes.Equal(got, want) {
			failures.Add(1)
		}
	}
	var stop atomic.Bool
	var clients sync.WaitGroup
	for n := range 64 {
		clients.Go(func() {
			for round := 0; !stop.Load(); round++ {
				uri, data := fmt.Sprint("/client", n), fill(make([]byte, 1<<(10+round%11)), uint64(n<<20|round))
				try(http.MethodPut, uri, data, nil)
				if try(http.MethodGet, uri, nil, data); round%4 == 0 {
					try(http.MethodDelete, uri, nil, nil)
				}
			}
		})
	}
	seconds := timed(func() {
		defer clients.Wait()
		defer stop.Store(true)
		s.sh(`rsync -a "$DATA/tree/" mnt/tree/`)
	})
	s.sh(`diff -r --no-dereference "$DATA/tree" mnt/tree`)
	note("64 clients with values up to 1 MiB beside an rsync, requests a second", float64(requests.Load())/seconds)
	atMost("Errors", float64(failures.Load()), 0)
}

func exportAndImport(b *bench) {
	scaleTable("The Linux tree")
	results, peak := samples{}, 0.0
	for range b.runs {
		b.at(cdmifs, func(s *site) {
			s.sh(`cat "$DATA/night1" >/dev/null`)
			results.add("untar", s.mounted(func() { s.sh(`mkdir mnt/t; tar -C mnt/t -xf "$DATA/night1"`) }))
			results.add("tar", s.mounted(func() { s.sh(`tar -C mnt/t -cf - . | cat >/dev/null`) }))
			results.add("export", s.mounted(func() { s.sh(`"$CDMIFS" export mnt/t | cat >/dev/null`) }))
			s.mounted(func() { s.sh(`"$CDMIFS" export mnt/t >saved`) })
			s.sh("rm -r store; sync")
			results.add("import", s.mounted(func() { s.sh(`"$CDMIFS" import saved mnt/t`) }))
			s.mounted(func() { s.sh(`tar -C mnt/t -df "$DATA/night1"`) })
			peak = max(peak, s.peak)
		})
	}
	note("Export, s", results.median("export"))
	atMost("Against tar -c from the mount", results.median("export")/results.median("tar"), 1)
	note("Import, s", results.median("import"))
	atMost("Against tar -x into the mount", results.median("import")/results.median("untar"), 1)
	peakMemory(peak)
}
