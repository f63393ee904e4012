package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"cdmifs/store/internal/chunks"
	"cdmifs/store/internal/dirfd"
	"cdmifs/store/internal/kv/badgerkv"
)

// ErrSound means that a volume's metadata needs no recovery.
var ErrSound = errors.New("the metadata is sound")

// RecoverOptions say how a volume is recovered.
type RecoverOptions struct {
	// Options give the passphrase, and how servers are waited for.
	Options Options
	// Packs names a bucket, for a directory that holds no volume yet. Meta names an empty database, for the result.
	Packs, Meta string
	// Force rebuilds metadata that seems sound, and so gives up all that is in no snapshot.
	Force    bool
	Progress func(Progress)
	// Report hears of what could not be saved.
	Report func(Problem)
}

// Recovered is what a recovery brought back.
type Recovered struct {
	Snapshots, Files, Directories int64
	Problems                      int64
	// KeptAside is where the old metadata went, if there was any.
	KeptAside string
	// LeftDatabase is the one that the store no longer uses, if any.
	LeftDatabase string
}

// Recover rebuilds the metadata of the volume in dir from its packs and roots, none of
// which it changes. It brings back every snapshot, and each directory that has some as its
// newest shows it. Nothing takes effect before its last steps, and it can be cut short and run again.
func Recover(ctx context.Context, dir string, opts RecoverOptions) (Recovered, error) {
	opts.Options.Atime = AtimeNever
	opts.Options.Create = opts.Packs != ""
	layout := Layout{Packs: opts.Packs, Meta: opts.Meta}
	if err := layout.Check(); err != nil {
		return Recovered{}, err
	}
	v, err := newUnopened(dir, opts.Options)
	if err != nil {
		return Recovered{}, err
	}
	r := recovery{Volume: v, RecoverOptions: opts, ctx: ctx}
	if err := v.open(v.lockStore, r.findConfig, r.checkNeed, r.checkLease, r.checkTarget, r.prepareDraft,
		v.openBucket, v.openMeta, r.noteToken, v.openTree); err != nil {
		return Recovered{}, err
	}
	lock := v.lock
	v.lock = nil // it is held to the end
	err = r.rebuild()
	if err == nil {
		err = r.takeOver()
	}
	err = errors.Join(err, v.closeParts())
	v.lock = lock
	if err == nil {
		err = r.install()
	}
	err = fullOr(err)
	return r.result, errors.Join(err, v.unlockStore())
}

type recovery struct {
	*Volume
	RecoverOptions
	ctx    context.Context
	result Recovered
	// token is the one that lay beside the packs at the start.
	token string
}

func (r *recovery) report(path, format string, args ...any) {
	if r.result.Problems++; r.Report != nil {
		r.Report(Problem{path, dirfd.Spell(fmt.Sprintf(format, args...))})
	}
}

func (r *recovery) findConfig() error {
	layout, wanted := Layout{Packs: r.Packs}, config{}
	layout.place(&wanted)
	if _, err := os.Lstat(filepath.Join(r.dir, configName)); err != nil && r.Packs != "" {
		return r.adoptBucket(r.Packs)
	} else if err := r.loadConfig(); err != nil {
		return fmt.Errorf("%w; if its packs are in a bucket, give --packs", err)
	} else if r.Packs != "" && wanted.Packs != r.config.Packs {
		return fmt.Errorf("%q holds a volume with the packs %s; name a new directory", r.path, r.config.Packs)
	}
	return r.unlockKey()
}

// beside returns an unopened volume for the store that r has locked.
func (r *recovery) beside(metaDir string) *Volume {
	return &Volume{
		storeDir: storeDir{path: r.path, dir: r.dir}, metaDir: metaDir,
		opts: r.opts, config: r.config, key: r.key, budget: r.budget, log: r.log,
	}
}

// checkTarget refuses a database early. The metadata is rebuilt on the local disk in any case.
func (r *recovery) checkTarget() error {
	if r.config.hasDatabase() && r.config.Meta != r.Meta {
		r.result.LeftDatabase = r.config.Meta
	}
	if r.config.Meta = localBackEnd; r.Meta == "" {
		return nil
	}
	v := r.beside("")
	if err := v.open(func() error { return v.connectDatabase(r.Meta) }, func() error { return v.database.Format(r.config.ID) }); err != nil {
		return err
	}
	return v.closeParts()
}

// checkLease spares a writer that is alive. A database that does not answer is no reason to stop.
func (r *recovery) checkLease() error {
	v := r.beside("")
	if !r.config.hasBucket() || !r.config.hasDatabase() || v.connectDatabase(r.config.Meta) != nil {
		return nil
	}
	holder := v.database.LiveHolder()
	if err := v.database.Close(); holder == "" {
		return err
	}
	return fmt.Errorf("%w: %q; unmount it there first", errLeased, holderName(holder))
}

func (r *recovery) noteToken() (err error) {
	r.token, err = r.readToken()
	return err
}

// takeOver shuts out every other store of the volume, unless one has been at work meanwhile.
func (r *recovery) takeOver() error {
	errInUse := errors.New("another store of the volume has been in use meanwhile; unmount that, and run this again")
	whole, err := r.chunks.HasItsPacks()
	if err != nil {
		return err
	}
	if !whole {
		return errInUse
	}
	if r.bucket == nil && r.Meta == "" {
		return nil
	}
	return r.renewToken(func() (string, []string, error) {
		if token, others, err := r.matchToken(); !errors.Is(err, errDisowned) { // an attempt has arrived
			return token, others, err
		}
		token, err := r.readToken()
		if err == nil && token != r.token {
			err = errInUse
		}
		recorded, _ := r.meta.Get(ownerKey) // there are none before the first attempt
		return token, slices.DeleteFunc(strings.Fields(string(recorded)), func(other string) bool { return other == token }), err
	})
}

// inspect opens metadata for reading.
func (r *recovery) inspect(metaDir string, look func(*Volume) error) error {
	v := r.beside(metaDir)
	v.opts.ReadOnly = true
	if err := v.open(v.openDatabase, v.openBucket, v.openMeta, v.openTree); err != nil {
		return err
	}
	err := v.meta.Verify()
	if failure := v.failure.Load(); failure != nil {
		err = fmt.Errorf("%w: %w", ErrCorrupt, *failure)
	} else if err == nil {
		err = look(v)
	}
	return errors.Join(err, v.closeParts())
}

func (r *recovery) checkNeed() error {
	for _, name := range []string{packsName, rootsName} {
		if _, err := os.ReadDir(filepath.Join(r.dir, name)); err != nil && !r.config.hasBucket() {
			return fmt.Errorf("%w; a recovery needs %s, %s/ and %s/", err, configName, packsName, rootsName)
		}
	}
	if r.Force {
		return nil
	}
	switch err := r.inspect(r.metaDir, r.verifyMetadata); {
	case err == nil:
		return ErrSound
	case errors.Is(err, ErrCorrupt) || errors.Is(err, errNoMetadata):
		return nil
	case errors.Is(err, errDisowned) && !r.config.hasBucket(): // a copy, with packs of its own
		return nil
	case errors.Is(err, errDisowned):
		if r.inspect(filepath.Join(r.dir, draftMetaName), (*Volume).ConfirmOwner) == nil { // by a recovery that was cut short
			return nil
		}
		return err
	case errors.Is(err, ErrUnreachable):
		return fmt.Errorf("%w; nothing is known to be damaged, so try again when it answers", err)
	default:
		return fmt.Errorf("%w; --force rebuilds the metadata without looking at it", err)
	}
}

// verifyMetadata takes an old copy for damaged.
func (r *recovery) verifyMetadata(v *Volume) error {
	if err := v.ConfirmOwner(); err != nil {
		return err
	}
	if err := v.findStrayRoots(); err != nil {
		return err
	}
	if err := v.refuseOldMetadata(); err != nil {
		return err
	}
	return eachSoundInode(r.ctx, v.meta, func(done, total int64) { reporter(r.Progress)("checking the metadata", done, total) },
		func(*inode) error { return nil })
}

// prepareDraft keeps the index of an interrupted recovery, unless that had begun on the tree, or packs have gone since.
func (r *recovery) prepareDraft() error {
	r.metaDir = filepath.Join(r.dir, draftMetaName)
	if badgerkv.Exists(r.metaDir) && r.inspect(r.metaDir, func(v *Volume) error {
		if whole, err := v.chunks.HasItsPacks(); v.totals.recovered || !whole || err != nil {
			return ErrChanged
		}
		return nil
	}) == nil {
		return nil
	}
	if err := errors.Join(os.RemoveAll(r.metaDir), os.Mkdir(r.metaDir, 0o700)); err != nil {
		return err
	}
	return r.writeFirstCommit()
}

func (r *recovery) rebuild() error {
	err := r.chunks.Reindex(r.ctx, chunks.ReindexConfig{
		Commit:   r.commit,
		Progress: func(done, total int64) { reporter(r.Progress)("reading packs", done, total) },
		Report:   func(detail string) { r.report("", "%s", detail) },
	})
	if err != nil {
		return err
	}
	r.collector.recovered.Store(true)
	records, err := r.readRoots()
	if err != nil {
		return err
	}
	if err := r.regrow(records); err != nil {
		return err
	}
	a := r.newAuditor(r.ctx, func(p Problem) error {
		r.report(p.Path, "%s", p.Detail)
		return r.admit(0)
	})
	seen := int64(0)
	a.alone, a.visit = true, func() error {
		seen++
		reporter(r.Progress)("checking files", seen, 0)
		return nil
	}
	if err := r.commit(); err != nil {
		return err
	}
	if err := a.tree(Root, "/", nil); err != nil {
		return err
	}
	err = r.commitLast()
	r.result.Snapshots, r.result.Files, r.result.Directories = r.totals.snapshots, r.totals.files, r.totals.dirs
	return err
}

// install puts the new metadata in the place of the old.
func (r *recovery) install() error {
	path := filepath.Join(r.dir, metaName)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) { // it is not empty
		aside := metaName + ".damaged-" + time.Now().UTC().Format("20060102T150405.000Z")
		if err := os.Rename(path, filepath.Join(r.dir, aside)); err != nil {
			return err
		}
		r.result.KeptAside = filepath.Join(r.path, aside)
	}
	if r.Meta != "" {
		return r.installInDatabase()
	} else if err := os.Rename(r.metaDir, path); err != nil {
		return err
	}
	return r.config.save(r.dir) // it may have named a database
}

func (r *recovery) installInDatabase() error {
	v := r.beside(r.metaDir)
	rebuilt, _, err := v.openBadger(badgerkv.Frozen)
	if err != nil {
		return err
	}
	v.config.Meta, v.lock = r.Meta, r.lock
	if err = v.connectDatabase(r.Meta); err == nil {
		err = errors.Join(v.fillDatabase(func() error { return v.copyMeta(rebuilt) }), v.database.Close())
	}
	if err = errors.Join(err, rebuilt.Close()); err != nil {
		return err
	}
	if err := v.config.save(r.dir); err != nil {
		return err
	}
	return os.RemoveAll(r.metaDir)
}
