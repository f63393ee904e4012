package mirror

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"strconv"
	"strings"

	"cdmifs/internal/dedupe"
	"cdmifs/internal/objects"
	"cdmifs/internal/posix"
	"cdmifs/internal/upload"
	"cdmifs/store"
)

const (
	// mostListed bounds a page of a listing, by the weight of its entries.
	mostListed = 4 << 20
	// basisReach is how far around a piece the file that it replaces is searched.
	basisReach = 256 << 20
)

// Server answers one call about the tree at Top, with a user's rights.
type Server struct {
	Objects *objects.Service
	Uploads *upload.Service
	By      objects.User
	// Top has no inode if it does not exist yet.
	Top objects.Found

	ctx     context.Context
	volume  *store.Volume
	rights  posix.Rights
	request *decoder
	out     io.Writer
	reply   encoder
	// way is the directories down to the latest one that was used.
	way []wayPoint
}

// Serve reads all of a request before it writes any of the reply.
func (s *Server) Serve(ctx context.Context, call Call, compressed bool, request io.Reader, reply io.Writer) error {
	answer, known := map[Call]func() error{
		callList: s.list, callMissing: s.missing, callApply: s.apply, callFiles: s.files, callChunks: s.chunks, callRead: s.read, callSnapshot: s.snapshot,
	}[call]
	if !known {
		return objects.Invalid("this server does not know the call %.40q; use the same release on both sides", call)
	}
	finish := func() error { return nil }
	if compressed {
		unpacker, err := decompressor(request)
		if err != nil {
			return err
		}
		defer unpacker.Close()
		packer, err := compressor(reply)
		if err != nil {
			return err
		}
		request, reply, finish = unpacker, packer, packer.Close
	}
	s.ctx, s.volume, s.rights, s.request = ctx, s.Objects.Volume, s.By.Rights(), newDecoder(request)
	if err := objects.Buffered(reply, func(out *bufio.Writer) error {
		s.out = out
		if err := answer(); s.request.err != nil {
			return objects.Invalid("the request is cut short or malformed: %s", s.request.err.Error())
		} else if err != nil {
			return err
		}
		return s.send()
	}); err != nil {
		return err
	}
	return finish()
}

func (s *Server) send() error {
	_, err := s.out.Write(s.reply.buf)
	s.reply.buf = s.reply.buf[:0]
	return cmp.Or(err, s.ctx.Err())
}

// describe returns nil for what has gone.
func (s *Server) describe(path string, attr *store.Attr) *entry {
	e := &entry{path: path, version: attr.Ctime}
	var err error
	e.Facts, err = posix.Read(s.volume, s.By.Actor, attr)
	if e.isRegular() {
		e.size = attr.Size
	}
	if attr.Links > 1 && !attr.Mode.IsDir() {
		e.link = strconv.FormatUint(uint64(attr.Serial()), 16)
	}
	if _, denied := s.By.May(attr.Ino, store.MayRead); attr.Mode.IsDir() {
		_, denied = s.By.May(attr.Ino, store.MayRead|store.MayExecute)
		err = cmp.Or(err, denied)
	} else if denied != nil {
		e.Xattrs = nil
	}
	if err = cmp.Or(err, s.checkDomain(attr.Ino)); err == nil && attr.Roles&store.IsQueue != 0 {
		err = errors.New("it is a queue, which only an export keeps")
	}
	if errors.Is(err, store.ErrStale) {
		return nil
	} else if err != nil {
		e.problem, e.Xattrs = err.Error(), nil
	}
	return e
}

// checkDomain refuses what has itself been put in a domain that is disabled.
func (s *Server) checkDomain(ino store.Ino) error {
	domain, err := s.Objects.DomainOf(ino, 0)
	return cmp.Or(err, s.Objects.CheckEnabled(domain))
}

var errPageFull = errors.New("the page is full")

func (s *Server) list() error {
	var after []string
	resumes := s.request.flag()
	if resumes {
		after = strings.FieldsFunc(s.request.path(), func(r rune) bool { return r == '/' })
	}
	if s.request.err != nil {
		return nil
	}
	s.reply.greeting(&greeting{s.volume.CutParams(), s.rights})
	room := mostListed
	var visit func(path string, attr *store.Attr, depth int, resumes bool) error
	visit = func(path string, attr *store.Attr, depth int, resumes bool) error {
		if room < 0 {
			return errPageFull
		}
		e, from := s.describe(path, attr), ""
		if e == nil {
			return nil
		} else if e.Mode.IsDir() && attr.Entries > 0 && len(path) > mostPath-store.MaxName-1 {
			e.problem = "its path is too long to go on from"
		}
		if !resumes {
			room -= e.weight()
			s.reply.flag(true)
			s.reply.entry(e)
		} else if depth < len(after) {
			from = after[depth]
		}
		if err := s.send(); err != nil || !e.Mode.IsDir() || e.problem != "" {
			return err
		}
		dir := attr.Ino
		return s.volume.EachEntryFrom(s.ctx, dir, from, depth, func(child store.Entry) error {
			attr, err := s.volume.Attr(child.Ino)
			if errors.Is(err, store.ErrStale) { // an editor may have saved it since it was listed
				attr, err = s.volume.Lookup(dir, child.Name)
			}
			if isGone(err) {
				return nil
			} else if err != nil {
				return err
			}
			return visit(join(path, child.Name), &attr, depth+1, child.Name == from)
		})
	}
	var err error
	if s.Top.Ino != 0 {
		err = visit("", &s.Top.Attr, 0, resumes)
		if gone := s.volume.Outlasted(s.Top.Ino); gone != nil && s.Top.Mode.IsDir() {
			return gone
		}
	} else if resumes {
		return objects.Because(store.ErrNotFound, "it was deleted while it was listed")
	}
	s.reply.flag(false)
	if s.reply.flag(err == nil); errors.Is(err, errPageFull) {
		return nil
	}
	return err
}

func isGone(err error) bool {
	return errors.Is(err, store.ErrNotFound) || errors.Is(err, store.ErrStale)
}

func (s *Server) missing() error {
	known := dedupe.NewKnown(s.volume, s.By, basisReach)
	defer known.Close()
	for total, last := int64(0), "/"; s.request.flag(); {
		path, near, count := s.request.path(), s.request.number(store.MaxFileSize), s.request.number(mostChunks)
		if total += count + 1; total > mostChunks+mostItems {
			s.request.fail(errMalformed)
		}
		if path != last && !s.By.IsAdmin {
			known.Close()
			if found, _ := s.find(path); found.Ino != 0 { // what cannot be found or read is no basis
				_ = known.AddBasis(found.Ino)
			}
		}
		for last = path; count > 0 && s.request.err == nil; count-- {
			id := store.ChunkID(s.request.fill(make([]byte, len(store.ChunkID{}))))
			source, err := known.Find(id, near)
			has := source.Length > 0 && source.Basis == nil
			if has && !s.By.IsAdmin {
				err = s.claim(id)
			}
			if s.reply.flag(!has); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Server) claim(id store.ChunkID) error {
	if claimed, err := s.volume.Claimed(s.By.Claimant, id); claimed || err != nil {
		return err
	}
	return s.volume.Claim(s.By.Claimant, id)
}

func (s *Server) snapshot() error {
	name, take := s.request.text(store.MaxName+1), s.request.flag()
	if err := store.CheckSnapshotName(name); err != nil || (s.Top.Ino == 0 && !take) {
		s.reply.flag(false)
		return err
	} else if s.Top.Ino == 0 {
		return store.ErrNotFound
	}
	list, err := s.By.Snapshots(s.Top.Ino)
	exists := false
	for _, other := range list {
		exists = exists || other.Name == name
	}
	if s.reply.flag(exists); err == nil && take && !exists {
		_, err = s.By.TakeSnapshot(s.ctx, s.Top.Ino, name, nil)
	}
	return err
}
