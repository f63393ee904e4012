name: cdmifs
version: ${VERSION}
version_schema: none
arch: ${ARCH}
section: admin
priority: optional
maintainer: The cdmifs project
license: Apache-2.0
description: |
  writable, deduplicating filesystem
  A FUSE filesystem for backups, with snapshots and background jobs.
  It also serves CDMI and Spectra S3 over HTTP.
depends: [fuse3]
recommends: [attr, rsync]
contents:
  - { src: dist/work/root/usr, dst: /usr, type: tree }
