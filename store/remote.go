package store

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"cdmifs/store/internal/blob"
	"cdmifs/store/internal/blob/dirblob"
	"cdmifs/store/internal/blob/s3blob"
	"cdmifs/store/internal/kv/pgkv"
	"cdmifs/store/internal/outage"
	"cdmifs/store/internal/s3"
)

// The defaults for a volume whose packs or metadata are on a server.
const (
	defaultCache    = 1 << 30
	MinCache        = 64 << 20
	defaultPatience = time.Minute
)

// remote is a volume's servers. Each field is nil where it has none.
type remote struct {
	bucket   *s3.Bucket
	uploads  *s3blob.Store
	database *pgkv.Store
	owner    ownership
}

func (v *Volume) watch(what string) *outage.Watch {
	return &outage.Watch{What: what, Patience: v.opts.Patience, Log: v.log}
}

func (v *Volume) connectBucket(create bool) error {
	at, err := s3.ParseAddress(v.config.Packs)
	if err == nil {
		v.bucket, err = s3.Open(at, s3.Endpoint(v.config.Endpoint), create, v.watch("the bucket "+at.Bucket))
	}
	return err
}

func (v *Volume) connectDatabase(address string) (err error) {
	if v.database, err = pgkv.Open(address, v.budget.nodes, v.watch("the database")); err != nil {
		return fmt.Errorf("%s: %w", address, err)
	}
	return nil
}

// bucketConfig gives fs.ErrNotExist if the bucket has no volume.
func bucketConfig(bucket *s3.Bucket) (config, error) {
	text, err := bucket.Get(configName, mostConfigBytes)
	if err != nil {
		return config{}, err
	}
	c, err := parseConfig(text)
	if err != nil {
		err = fmt.Errorf("%s/%s: %w", bucket, configName, err)
	}
	return c, err
}

func (v *Volume) openBucket() error {
	if !v.config.hasBucket() {
		return nil
	} else if err := v.connectBucket(false); err != nil {
		return err
	}
	// Every pack would pass for missing.
	c, err := bucketConfig(v.bucket)
	if errors.Is(err, fs.ErrNotExist) || (err == nil && c.ID != v.config.ID) {
		return fmt.Errorf("%s does not hold the volume %s; check AWS_ENDPOINT_URL and the URL", v.bucket, v.config.ID)
	}
	if err != nil {
		return err
	}
	v.bucket.SetAnchor(configName, v.config.ID)
	return nil
}

// openDatabase also takes up a passphrase that was changed on another host.
func (v *Volume) openDatabase() error {
	if !v.config.hasDatabase() {
		return nil
	} else if err := v.connectDatabase(v.config.Meta); err != nil {
		return err
	}
	text, err := v.database.Config()
	if errors.Is(err, pgkv.ErrNoVolume) {
		return v.noMetadata()
	} else if err != nil {
		return err
	}
	shared, err := parseConfig(text)
	if err != nil {
		return err
	}
	if shared.ID != v.config.ID {
		return fmt.Errorf("%s holds another volume than %s", v.config.Meta, v.config.ID)
	}
	if shared.Key == nil || v.config.Key == nil || bytes.Equal(shared.Key.Sealed, v.config.Key.Sealed) {
		return nil
	}
	v.config.Key = shared.Key
	_ = v.config.save(v.dir) // or else the next opening does
	return nil
}

// takeLease names this store so that only a process that has its lock, on this host, can have the same name.
func (v *Volume) takeLease() error {
	var stat unix.Stat_t
	host, _ := os.Hostname() // it is only for people
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil || unix.Fstat(int(v.lock.Fd()), &stat) != nil {
		boot = []byte(rand.Text())
	}
	name := fmt.Sprintf("%s:%s\n%s %d %d", host, strings.ToValidUTF8(v.path, "?"),
		bytes.TrimSpace(boot), stat.Dev, stat.Ino)
	return v.database.TakeLease(name, func(holder string, alive bool) error {
		holder = holderName(holder)
		var refusal error
		if alive {
			refusal = fmt.Errorf("%w: %q; mount with -o ro, or with --standby to take over when that one ends", errLeased, holder)
		}
		if v.opts.Waiting == nil {
			return refusal
		}
		return v.opts.Waiting(holder, refusal)
	}, func() { _ = v.fail(pgkv.ErrFenced) })
}

// giveUpLease lets a standby take over from a writer that has failed. It never blocks and takes no lock.
func (v *Volume) giveUpLease() {
	if v.database != nil {
		v.database.Resign()
	}
}

// holderName is the part of a lease's name that is for people.
func holderName(holder string) string { return holder[:max(0, strings.LastIndexByte(holder, '\n'))] }

func (v *Volume) openBlobs() (_ blob.Store, err error) {
	dir := v.packsDir()
	spooling := s3blob.Durable
	switch {
	case v.bucket == nil:
		return dirblob.New(dir), nil
	case v.opts.ReadOnly:
		spooling = s3blob.Frozen
	case v.database != nil:
		spooling = s3blob.Disposable
	}
	_ = os.Mkdir(dir, 0o700) // it may have been cleared away as a cache
	v.uploads, err = s3blob.Open(s3blob.Config{
		Bucket:     v.bucket,
		Volume:     v.config.volume,
		SpoolDir:   dir,
		Spooling:   spooling,
		SpoolBytes: v.opts.Cache,
		CacheBytes: v.opts.Cache,
		Lost:       v.behind.noteLoss,
	})
	return v.uploads, err
}

// settle is commit, and also waits until the bucket has every chunk so far.
func (v *Volume) settle() error {
	if v.uploads == nil || v.database != nil {
		return v.commit()
	} else if err := v.commit(); err != nil {
		return err
	}
	v.chunks.ClosePacks()
	if err := v.commit(); err != nil {
		return err
	}
	return v.uploads.Settle()
}

// Settle is Sync, and also waits until the servers have everything. It gives ErrUnreachable only for their faults.
func (v *Volume) Settle() error {
	if v.opts.ReadOnly || !v.hasToken() {
		return nil
	} else if err := v.storeFiles(everyFile); err != nil {
		return err
	}
	return v.settle()
}

// outageNow says what is wrong with a server, if anything.
func (v *Volume) outageNow() error {
	if v.uploads != nil {
		if err := v.uploads.Failure(); err != nil {
			return err
		}
		if _, err := v.bucket.Watch.Failure(); err != nil {
			return err
		}
	}
	if v.database == nil {
		return nil
	}
	_, err := v.database.Watch.Failure()
	return err
}
