STORE ?= $(HOME)/cdmifs/store
MNT ?= $(HOME)/cdmifs/mnt
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)

# Paths reach the shell through the environment, so any character in them is safe.
export STORE MNT
expand = "$$(printf %s "$$$(1)" | sed "s|^~/|$$HOME/|")"

.PHONY: build mount umount test test-scale lint bench clean

build:
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/cdmifs ./cmd/cdmifs

mount: build
	@scripts/need fuse3 rsync attr
	@if [ "$$(findmnt -no FSTYPE --mountpoint $(call expand,MNT))" = fuse.cdmifs ] && stat -f $(call expand,MNT) >/dev/null 2>&1; \
	then echo "A volume is already mounted there."; else bin/cdmifs mount $(call expand,STORE) $(call expand,MNT); fi
	@bin/cdmifs status $(call expand,MNT)

umount: build
	bin/cdmifs umount $(call expand,MNT)

test:
	@scripts/need fuse3 rsync attr acl git sqlite3 e2fsprogs mount util-linux curl gcc libc6-dev xz-utils linux-source-6.1
	@[ "$$(id -u)" = 0 ] || echo "Not root: the tests that need it (power cut, full disk, several users, devices) will be skipped."
	CGO_ENABLED=1 go test -race -timeout 8m $$(go list ./... | grep -v /integration)
	go test -count 1 -parallel 4 -timeout 15m ./integration/...

test-scale:
	@scripts/need fuse3 rsync attr acl
	scripts/with-servers go test -tags scale -p 1 -count 1 -parallel 4 -timeout 10m -run '^TestScale' \
		./store/internal/kv/pgkv ./store/internal/blob/s3blob ./integration

bench: build
	@scripts/need fuse3 rsync attr sqlite3 xz-utils linux-source-6.1 curl restic borgbackup python3-pyfuse3 gocryptfs
	scripts/with-servers go run ./integration/bench $(BENCH)

lint: $(LINT)
	@unformatted=$$(gofmt -l .); [ -z "$$unformatted" ] || { echo "Run gofmt on: $$unformatted"; exit 1; }
	go vet -tags scale ./...
	$(LINT) run

$(LINT):
	GOBIN="$(CURDIR)/bin" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

clean:
	rm -rf bin dist
