package chunks

// Stager brings the frames of chunks near, in runs that lie together in a pack.
type Stager struct {
	store *Store
	start Home
	end   int64
}

// NewStager returns one for a single goroutine.
func (s *Store) NewStager() *Stager { return &Stager{store: s} }

// Add may leave the chunk for Flush.
func (g *Stager) Add(key Key) error {
	const mostRun, mostGap = 8 << 20, 1 << 20
	entry, found, err := g.store.Lookup(key)
	if !found || entry.copies == 0 { // it is still in memory, or else the read will say what is wrong
		return err
	}
	home := entry.homes[0]
	if home.Pack != g.start.Pack || home.At < g.start.At || int64(home.At) > g.end+mostGap || home.At-g.start.At > mostRun {
		err = g.Flush()
		g.start = home
	}
	g.end = max(g.end, int64(home.At)+int64(entry.FrameLength))
	return err
}

// Flush brings the rest.
func (g *Stager) Flush() (err error) {
	if g.end > 0 {
		err = g.store.Blobs.Stage(g.start.Pack, int64(g.start.At), g.end-int64(g.start.At))
	}
	g.start, g.end = Home{}, 0
	return err
}
