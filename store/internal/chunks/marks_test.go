package chunks

import (
	"math/rand/v2"
	"testing"
)

func TestMarksSpillAndComeBack(t *testing.T) {
	for _, most := range []int{100, 1 << 20} {
		set := markSet{most: most, dir: t.TempDir(), room: func(int64) bool { return true }}
		want, rng := map[mark]bool{}, rand.New(rand.NewPCG(7, 8))
		const highest = 20000
		for range 9000 {
			next := mark(1 + rng.IntN(highest))
			if want[next] = true; set.add(next) != nil {
				t.Fatal("add failed")
			}
		}
		if spilled := len(set.ends) > 1; spilled != (most == 100) || cap(set.memory) > most {
			t.Fatalf("with room for %d: %d runs, %d in memory", most, len(set.ends), cap(set.memory))
		}
		set.rewind()
		for asked := mark(1); asked < highest+5; asked += mark(rng.IntN(3)) {
			if got, err := set.has(asked); err != nil || got != want[asked] {
				t.Fatalf("with room for %d: mark %d gave %v, %v", most, asked, got, err)
			}
		}
		set.close()
	}
}

func FuzzDecodeEntry(f *testing.F) {
	f.Add((&Entry{Length: 5, FrameLength: 99, homes: [2]Home{{7, 32}, {8, 32}}, copies: 2}).encode())
	f.Fuzz(func(t *testing.T, record []byte) {
		if entry, err := decodeEntry(record); err == nil {
			if again, err := decodeEntry(entry.encode()); err != nil || again != entry {
				t.Fatalf("%+v came back as %+v, %v", entry, again, err)
			}
		}
	})
}
