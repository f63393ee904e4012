package main

import (
	"errors"
	"net/url"
	"os"
	"strconv"
	"time"

	"cdmifs/integration/faults"
)

// The place of a site on the servers is named after its directory.
const (
	siteName    = `"$(basename "$PWD" | tr -d -c 0-9)"`
	onBucket    = " --packs s3://bench/" + siteName
	newDatabase = `psql -q postgres -c 'CREATE DATABASE b'` + siteName + "; "
	inDatabase  = " --meta postgres:///b" + siteName
)

func cdmifsWith(before, flags string) system {
	sys := cdmifs
	sys.init = before + `"$CDMIFS" init store` + flags
	return sys
}

// resticOn reads by dump, which is faster than its mount.
func resticOn(endpoint string) (sys system, read string) {
	command := "restic -q -r s3:" + endpoint + "/bench/" + siteName
	return system{name: restic.name, init: command + " init", backup: command + ` backup "$SRC"`}, command + ` dump latest "$SRC"`
}

func onServers(b *bench) {
	if os.Getenv("CDMIFS_TEST_SERVERS") == "" {
		check(errors.New("the section servers needs them; run it by `make bench`"))
	}
	direct := os.Getenv("AWS_ENDPOINT_URL")
	proxy := faults.NewHTTP(must(url.Parse(direct)))
	defer proxy.Close()
	proxy.Delay.Store(int64(30 * time.Millisecond))
	defer func() { check(os.Setenv("AWS_ENDPOINT_URL", direct)) }()
	results, peak := samples{}, 0.0
	for range b.runs {
		for name, endpoint := range map[string]string{"near": direct, "far": proxy.URL} {
			check(os.Setenv("AWS_ENDPOINT_URL", endpoint))
			b.at(cdmifsWith("", onBucket), func(s *site) {
				results.add(name+" write", s.write("random", "a"))
				results.add(name+" read", s.read("random", "a"))
				peak = max(peak, s.peak)
			})
		}
		sys, dump := resticOn(direct)
		b.at(sys, func(s *site) {
			results.add("restic write", s.write("random", "a"))
			results.add("restic read", s.timed(dump+" >/dev/null", s.names("random", "a")...))
		})
		check(os.Setenv("AWS_ENDPOINT_URL", direct))
		b.at(cdmifs, func(s *site) { results.add("Badger", s.write("tree", "t")) })
		b.at(cdmifsWith(newDatabase, inDatabase), func(s *site) { results.add("PostgreSQL", s.write("tree", "t")) })
	}
	scaleTable("Packs on Ceph, 1 GiB random")
	for _, work := range []struct{ name, key string }{{"Write", " write"}, {"Cold read", " read"}} {
		note(work.name+", s", results.median("near"+work.key))
		atLeast("Its speed against restic's", results.median("restic"+work.key)/results.median("near"+work.key), 1)
		atLeast("With 30 ms added to each request, against restic's without", results.median("restic"+work.key)/results.median("far"+work.key), 0.7)
		note("The same, against its own without", results.median("near"+work.key)/results.median("far"+work.key))
	}
	peakMemory(peak)
	scaleTable("Metadata in PostgreSQL")
	note("Tree: first backup, s", results.median("PostgreSQL"))
	atMost("Against Badger", results.median("PostgreSQL")/results.median("Badger"), 1.5)
	check(os.Setenv("AWS_ENDPOINT_URL", proxy.URL))
	b.linuxOnServers(proxy)
}

// linuxOnServers also measures what the sizing of a volume is worked out from.
func (b *bench) linuxOnServers(proxy *faults.HTTP) {
	scaleTable("The Linux tree on the servers")
	b.shell(b.work, nil, `mkdir linux; tar -C linux -xf ../night1`)
	defer b.shell(b.work, nil, "rm -r linux")
	figure := func(s *site, script string) float64 { return must(strconv.ParseFloat(s.sh(script), 64)) }
	backUp := func(s *site) float64 {
		proxy.Puts.Store(0)
		s.mounted(func() { s.sh(`rsync -aHAX ../linux/ mnt/t/`) })
		return float64(proxy.Puts.Load())
	}
	const files, chunks = `"$CDMIFS" status --json store | grep -oP '"(files|directories)": \K\d+' | paste -sd+ | xargs -I{} bash -c 'echo $(({}))'`,
		`"$CDMIFS" status --json store | grep -oP '"chunks": \K\d+'`
	// The tree has about one chunk for each file, and the random file only chunks.
	sizing := func(name string, sys system, metaBytes string) {
		var perChunk float64
		b.at(sys, func(s *site) {
			empty := figure(s, metaBytes)
			s.write("random", "a")
			perChunk = (figure(s, metaBytes) - empty) / figure(s, chunks)
		})
		b.at(sys, func(s *site) {
			empty := figure(s, metaBytes)
			atMost("PUTs with "+name, backUp(s), 99)
			note("Its bytes for a chunk", perChunk)
			note("Its bytes for a file, beside those", (figure(s, metaBytes)-empty-perChunk*figure(s, chunks))/figure(s, files))
		})
	}
	sizing("Badger", cdmifsWith("", onBucket), "du -sB1 store/meta | cut -f1")
	sizing("PostgreSQL", cdmifsWith(newDatabase, onBucket+inDatabase), `psql -At b`+siteName+` -c "SELECT pg_total_relation_size('cdmifs_keys')"`)
}

func encryption(b *bench) {
	scaleTable("Encrypted, time against not")
	check(os.Setenv("CDMIFS_KEY_FILE", b.work+"/key"))
	check(os.WriteFile(b.work+"/key", []byte("bench"), 0o600))
	defer func() { check(os.Remove(b.work + "/key")) }()
	for _, input := range []struct{ name, what string }{{"random", "Write 1 GiB random"}, {"night1", "Write the tar"}, {"tree", "Back up the tree"}} {
		results := samples{}
		for range b.runs {
			b.at(cdmifs, func(s *site) { results.add("plain", s.write(input.name, "a")) })
			b.at(cdmifsWith("", " --encrypt"), func(s *site) { results.add("encrypted", s.write(input.name, "a")) })
		}
		atMost(input.what, results.median("encrypted")/results.median("plain"), 1.1)
	}
}
