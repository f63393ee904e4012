version: "2"

run:
  build-tags: [scale, install, soak]

linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    gocritic:
      disabled-checks: [appendAssign] # encoders build records in borrowed buffers
    nolintlint:
      require-explanation: true
      require-specific: true
    # Imports point one way: cmd -> daemon -> fronts -> jobsd -> store.
    depguard:
      rules:
        store:
          files: ["**/store/**"]
          deny:
            - { pkg: cdmifs/fs, desc: the store knows no front }
            - { pkg: cdmifs/jobsd, desc: the store knows no front }
            - { pkg: cdmifs/internal, desc: the store knows no front }
            - { pkg: github.com/hanwen/go-fuse, desc: the store knows nothing of FUSE }
        store-without-http:
          files: ["**/store/**", "!**/store/internal/s3/**"]
          deny:
            - { pkg: net/http, desc: only the client of S3 knows HTTP }
        fronts:
          files: ["**/fs/*.go", "**/internal/control/**", "**/internal/mounts/**", "**/internal/cdmihttp/**", "**/internal/ds3/**", "**/internal/httpfront/**",
            "**/internal/mirror/**", "**/internal/client/**", "**/internal/metrics/**"]
          deny:
            - { pkg: cdmifs/internal/daemon, desc: the daemon wires the fronts }
        jobs:
          files: ["**/jobsd/**", "**/internal/feeds/**", "**/internal/objects/**", "**/internal/prune/**", "**/internal/canonical/**",
            "**/internal/accounts/**", "**/internal/dedupe/**", "**/internal/upload/**", "**/internal/posix/**",
            "**/internal/bucket/**", "**/internal/bulk/**"]
          deny:
            - { pkg: net/http, desc: jobs and objects know no front }
            - { pkg: cdmifs/fs, desc: jobs and objects know no front }
            - { pkg: cdmifs/internal/daemon, desc: jobs and objects know no front }
            - { pkg: cdmifs/internal/control, desc: jobs and objects know no front }
        rules-only:
          files: ["**/xattrmap/**", "**/internal/cdmi/**", "**/internal/jsonstream/**"]
          allow: [$gostd, cdmifs/internal/cdmi, golang.org/x/text, github.com/dustin/go-humanize]
        black-box:
          files: ["**/integration/*.go", "**/integration/rig/**", "**/integration/linux/**"]
          deny:
            - { pkg: cdmifs/store, desc: these tests use only the binary }
            - { pkg: cdmifs/fs, desc: these tests use only the binary }
            - { pkg: cdmifs/internal, desc: these tests use only the binary }

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
