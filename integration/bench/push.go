package main

import (
	"encoding/json"
	"os"
	"path/filepath"
)

func pushAndPull(b *bench) {
	restores := map[string]string{restic.name: `restic -q restore latest --target out`, borg.name: `mkdir out; cd out; borg extract "../store::$(borg list --short --last 1 ../store)"`}
	results := samples{}
	for range b.runs {
		b.at(cdmifs, func(s *site) {
			s.sh(`find "$DATA/tree" -type f -exec cat {} + >/dev/null; sync`)
			for _, work := range []string{"first", "again"} {
				results.add(work+s.name, s.mounted(func() { s.sh(`"$CDMIFS" push "$DATA/tree" mnt/t`) }))
			}
			s.mounted(func() { results.add("back"+s.name, s.timed(`"$CDMIFS" pull mnt/t out`)) })
			s.sh(`[ -z "$(rsync -aHAXnci --delete "$DATA/tree/" out/)" ]`)
		})
		for _, peer := range []system{restic, borg} {
			b.at(peer, func(s *site) {
				results.add("first"+s.name, s.write("tree", ""))
				results.add("again"+s.name, s.write("tree", ""))
				results.add("back"+s.name, s.timed(restores[s.name]))
				s.sh(`diff -r --no-dereference "$DATA/tree" "out$DATA/tree"`)
			})
		}
	}
	table("Push and pull", "cdmifs", "restic", "borg", "Target")
	for _, work := range [][2]string{{"first", "Push the tree, s"}, {"again", "Nothing changed, s"}, {"back", "Pull it, s"}} {
		ours, theirs := results.median(work[0]+cdmifs.name), []float64{results.median(work[0] + restic.name), results.median(work[0] + borg.name)}
		row(work[1], number(ours), number(theirs[0]), number(theirs[1]), verdict("below both", ours < min(theirs[0], theirs[1])))
	}
	b.at(served, func(s *site) {
		var moved struct {
			Sent     float64 `json:"bytes_sent"`
			Received float64 `json:"bytes_received"`
		}
		s.mounted(func() {
			env := s.listener("http")
			s.sh(`"$CDMIFS" push "$DATA/night1" "$URL/1"`, env...)
			check(json.Unmarshal([]byte(s.sh(`"$CDMIFS" push --json "$DATA/night2" "$URL/2"`, env...)), &moved))
			s.sh(`cmp "$DATA/night2" mnt/2`)
		})
		share := 100 * (moved.Sent + moved.Received) / float64(must(os.Stat(filepath.Join(b.data, "night2"))).Size())
		row("Night 2's tar over HTTP, % of it on the wire", number(share), "", "", verdict("< 1", share < 1))
	})
}
