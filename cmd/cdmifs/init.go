package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"cdmifs/internal/daemon"
	"cdmifs/store"
)

func newInit() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init STORE",
		Short: "Make a volume that is encrypted, or is kept on S3 or in PostgreSQL",
		Long: `Make a volume in STORE with other choices than those of mount. They hold for its life.
With the --packs and the --meta of a volume that exists, it attaches STORE to that volume.

S3 is reached by AWS_ENDPOINT_URL, with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or
~/.aws/credentials. PostgreSQL takes the PG* variables and ~/.pgpass.`,
		Example: `  cdmifs init ~/backup.store --encrypt --key-file ~/.backup-key
  cdmifs init /srv/store --packs s3://backups/main --meta postgres://cdmifs@db.example/main`,
	}
	var layout store.Layout
	cmd.Flags().StringVar(&layout.Packs, "packs", "", "keep the data at a `URL` like s3://bucket/prefix")
	cmd.Flags().StringVar(&layout.Meta, "meta", "", "keep the metadata at a `URL` like postgres://user@host/database")
	cmd.Flags().BoolVar(&layout.Encrypt, "encrypt", false, "encrypt under a passphrase, without which nothing can be read")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if layout.Attach = cmd.Flags().Changed("key-file") && !layout.Encrypt; layout.Attach && layout.Meta == "" {
			return errors.New("--key-file encrypts nothing by itself; add --encrypt")
		}
		return layout.Check()
	}
	asJSON := jsonFlag(cmd)
	return command(keyFileFlag(cmd), func(_ context.Context, args []string) error {
		attached, err := daemon.Init(args[0], layout)
		encrypted := store.IsEncrypted(args[0])
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(map[string]bool{"attached": attached, "encrypted": encrypted})
		case attached:
			return printLine("attached %s to the volume", args[0])
		case encrypted:
			return printLine("made an encrypted volume in %s; keep the passphrase safe, since nothing can replace it", args[0])
		}
		return printLine("made a volume in %s, which is not encrypted", args[0])
	})
}
