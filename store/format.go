package store

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/dustin/go-humanize"

	"cdmifs/store/internal/blob/dirblob"
	"cdmifs/store/internal/cut"
	"cdmifs/store/internal/kv"
	"cdmifs/store/internal/kv/badgerkv"
	"cdmifs/store/internal/space"
)

// ChunkSizes say where a new volume cuts: chunks are from Min to Max bytes, and
// about Min + 2^Bits on average.
type ChunkSizes struct{ Min, Bits, Max int }

// checkVacant accepts a directory that is empty, or holds only what an
// interrupted format left.
func checkVacant(dir string) error {
	file, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it was only read
	names, _ := file.Readdirnames(16)   // empty is an error to it, and format meets any other
	allowed := []string{"lost+found"}
	if slices.Contains(names, draftName) {
		allowed = append(allowed, draftName, packsName, rootsName, metaName, reserveName)
	}
	if slices.Contains(names, packsName) {
		if packs, _ := os.ReadDir(filepath.Join(dir, packsName)); len(packs) > 0 {
			return fmt.Errorf("%q is %w: it has packs but no %s; put that file back from a copy", dir, ErrNotVolume, configName)
		}
	}
	for _, name := range names {
		if !slices.Contains(allowed, name) {
			return fmt.Errorf("%q is %w and is not empty (it holds %q); name an empty or a new directory", dir, ErrNotVolume, name)
		}
	}
	return nil
}

// format makes a volume in a vacant directory. The volume exists from the
// moment its configuration has its name, which is the last step.
func format(dir string, opts Options) error {
	needs := spaceNeeds(0)
	if err := os.RemoveAll(filepath.Join(dir, reserveName)); err != nil {
		return err
	}
	if disk, err := space.Stat(dir); err != nil {
		return err
	} else if least := needs.Reserve + 2*needs.Margin; disk.Free < least {
		return fmt.Errorf("%w: a new volume needs %s free and it has %s; free some room or choose another disk",
			ErrNoSpace, humanize.IBytes(uint64(least)), humanize.IBytes(uint64(disk.Free)))
	}
	if err := os.Chmod(dir, 0o700); err != nil {
		return fmt.Errorf("make the store private, which takes its owner: %w", err)
	}
	draft := filepath.Join(dir, draftName)
	if err := errors.Join(writeDraft(draft, opts.Chunks), dirblob.SyncDir(dir)); err != nil {
		return err
	}
	for _, name := range []string{packsName, rootsName, metaName} {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.RemoveAll(path), os.Mkdir(path, 0o700)); err != nil {
			return err
		}
	}
	if err := errors.Join(writeFirstCommit(filepath.Join(dir, metaName), opts), dirblob.SyncDir(dir)); err != nil {
		return err
	}
	if err := os.Rename(draft, filepath.Join(dir, configName)); err != nil {
		return err
	}
	_ = dirblob.SyncDir(filepath.Dir(dir)) // it may not be ours to read
	return dirblob.SyncDir(dir)
}

func writeDraft(path string, sizes ChunkSizes) (err error) {
	c := config{Format: FormatVersion, Cipher: noCipher, Packs: localBackEnd, Meta: localBackEnd}
	_, _ = rand.Read(c.volume[:]) // never fails
	c.ID = c.volume.String()
	if c.Chunker, err = cut.NewParams(); err != nil {
		return err
	}
	if sizes != (ChunkSizes{}) {
		c.Chunker.Min, c.Chunker.Bits, c.Chunker.Max = sizes.Min, sizes.Bits, sizes.Max
	}
	if _, err := cut.New(c.Chunker); err != nil {
		return err
	}
	text, err := json.MarshalIndent(c, "", "  ")
	if err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(append(text, '\n'))
	return errors.Join(err, file.Sync(), file.Close())
}

func writeFirstCommit(dir string, opts Options) error {
	meta, err := badgerkv.Open(dir, badgerkv.Writable, opts.Log)
	if err != nil {
		return err
	}
	t := now()
	root := inode{Attr: Attr{
		Ino: Root, Mode: TypeDir | 0o755, Owner: Owner{uint32(os.Geteuid()), uint32(os.Getegid())}, Links: 2,
		Atime: t, Mtime: t, Ctime: t, Btime: t,
	}}
	sums := totals{usage: root.usage(), inoCeiling: FirstIno, closed: true}
	batch := []kv.Change{{Key: inodeKey(Root), Value: root.encode()}}
	for ino, name := range map[Ino]string{Jobs: JobsName, Pathless: PathlessName, drafts: "<drafts>", Private: "<private>"} {
		top := root
		if top.Ino, top.Mode, top.home = ino, TypeDir|sticky|rwxMask, (link{Root, name}); ino != Pathless {
			top.Roles = InJobs
		}
		sums.replace(usage{}, top.usage())
		batch = append(batch, kv.Change{Key: inodeKey(ino), Value: top.encode()})
	}
	err = meta.Commit(append(batch, kv.Change{Key: totalsKey, Value: sums.encode()}))
	return errors.Join(err, meta.Close())
}
