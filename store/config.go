package store

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"cdmifs/store/internal/blob/dirblob"
	"cdmifs/store/internal/crypt"
	"cdmifs/store/internal/cut"
	"cdmifs/store/internal/kv/pgkv"
	"cdmifs/store/internal/pack"
	"cdmifs/store/internal/s3"
)

// FormatVersion is the on-disk format that this release reads and writes.
const FormatVersion = 1

// The names in a store's directory.
const (
	configName  = "volume.json"
	packsName   = "packs"
	rootsName   = "roots"
	metaName    = "meta"
	reserveName = "reserve"
	// draftMetaName holds the metadata while it is being recovered.
	draftMetaName = metaName + ".new"
	// draftName holds the configuration while a volume is being made.
	draftName = configName + ".new"
)

const mostConfigBytes = 64 << 10

// config is volume.json: all that is chosen when a volume is made.
type config struct {
	Format  int            `json:"format"`
	ID      string         `json:"id"`
	Chunker cut.Params     `json:"chunker"`
	Cipher  string         `json:"cipher"`
	Key     *crypt.Wrapped `json:"key,omitempty"`
	Packs   string         `json:"packs"`
	// Endpoint is the S3 server, unless the environment names another.
	Endpoint string `json:"endpoint,omitempty"`
	Meta     string `json:"meta"`

	volume pack.VolumeID
	cutter *cut.Cutter
}

// The choices that this release knows.
const (
	noCipher     = "none"
	localBackEnd = "local"
)

func (c *config) hasBucket() bool   { return c.Packs != localBackEnd }
func (c *config) hasDatabase() bool { return c.Meta != localBackEnd }

func (c *config) text() []byte {
	text, _ := json.MarshalIndent(c, "", "  ") // it has one
	return append(text, '\n')
}

// portable is the text for a server. It names none, since each host may know them by other names.
func (c config) portable() []byte {
	c.Endpoint, c.Meta = "", localBackEnd
	return c.text()
}

func (c *config) save(dir string) error {
	return dirblob.WriteFile(filepath.Join(dir, configName), filepath.Join(dir, draftName), c.text())
}

func readConfig(dir string) (config, error) {
	path := filepath.Join(dir, configName)
	file, err := os.Open(path)
	if err != nil {
		return config{}, err
	}
	defer func() { _ = file.Close() }() // it was only read
	text, err := io.ReadAll(io.LimitReader(file, mostConfigBytes))
	if err != nil {
		return config{}, err
	}
	c, err := parseConfig(text)
	if err != nil {
		return config{}, fmt.Errorf("%q: %w", path, err)
	}
	return c, nil
}

func parseConfig(text []byte) (c config, err error) {
	damaged := func(cause error) (config, error) {
		return config{}, fmt.Errorf("%w, or this file is damaged (%w); if it was edited, restore the original", errNotVolume, cause)
	}
	// A later format may give the other fields other shapes.
	var head struct {
		Format json.RawMessage `json:"format"`
	}
	if err := json.Unmarshal(text, &head); err != nil {
		return damaged(err)
	}
	if head.Format == nil {
		return damaged(errNoFormat)
	}
	if string(head.Format) != fmt.Sprint(FormatVersion) {
		return config{}, fmt.Errorf("%w version %.20q: this cdmifs reads version %d; use the release that made the volume, or a newer one",
			errUnknownFormat, []byte(head.Format), FormatVersion)
	}
	if err := json.Unmarshal(text, &c); err != nil {
		return damaged(err)
	}
	_, packsErr := s3.ParseAddress(c.Packs)
	if (c.Cipher != noCipher && c.Cipher != crypt.Cipher) || (c.hasBucket() && packsErr != nil) || (c.hasDatabase() && pgkv.CheckURL(c.Meta) != nil) {
		return config{}, fmt.Errorf("%w: this cdmifs does not know cipher %.20q with packs %.80q and meta %.80q; use a newer release",
			errUnknownFormat, c.Cipher, c.Packs, c.Meta)
	}
	id, err := hex.DecodeString(c.ID)
	if err != nil || len(id) != len(c.volume) {
		return damaged(errBadID)
	} else if (c.Key == nil) != (c.Cipher == noCipher) {
		return damaged(errBadKey)
	}
	c.volume = pack.VolumeID(id)
	if c.cutter, err = cut.New(c.Chunker); err != nil {
		return damaged(err)
	}
	return c, nil
}

var (
	errNoFormat = errors.New("it names no format")
	errBadKey   = errors.New("the cipher and the key do not go together")
	errBadID    = errors.New("the id is not 32 hex digits")
)
