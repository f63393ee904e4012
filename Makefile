STORE ?= $(HOME)/cdmifs/store
MNT ?= $(HOME)/cdmifs/mnt
PREFIX ?= /usr/local
VERSION ?= $(shell scripts/version)
LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)
NFPM_VERSION := v2.48.0
NFPM := bin/nfpm-$(NFPM_VERSION)
GO_BUILD = CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)'

# Paths reach the shell through the environment, so any character in them is safe.
export STORE MNT PREFIX DESTDIR
expand = "$$(printf %s "$$$(1)" | sed "s|^~/|$$HOME/|")"

.PHONY: build install deb mount umount test test-scale test-install soak lint bench clean

build:
	$(GO_BUILD) -o bin/cdmifs ./cmd/cdmifs

# So `make && sudo make install` builds nothing as root.
bin/cdmifs: go.mod $(shell find cmd fs internal jobsd store xattrmap -name '*.go')
	$(GO_BUILD) -o $@ ./cmd/cdmifs

install: bin/cdmifs
	PREFIX=$(call expand,PREFIX) DESTDIR=$(call expand,DESTDIR) packaging/install bin/cdmifs

deb: $(NFPM)
	rm -rf dist/work
	GOARCH= $(GO_BUILD) -o dist/work/native ./cmd/cdmifs
	$(GO_BUILD) -o dist/work/cdmifs ./cmd/cdmifs
	PREFIX=/usr DESTDIR=dist/work/root packaging/install dist/work/cdmifs dist/work/native
	gzip -9n dist/work/root/usr/share/man/*/*
	VERSION='$(VERSION)' ARCH=$$(go env GOARCH) $(NFPM) package -f packaging/nfpm.yaml -p deb -t dist/
	rm -r dist/work

mount: build
	@scripts/need fuse3 rsync attr
	@if [ "$$(findmnt -no FSTYPE --mountpoint $(call expand,MNT))" = fuse.cdmifs ] && stat -f $(call expand,MNT) >/dev/null 2>&1; \
	then echo "A volume is already mounted there."; else bin/cdmifs mount $(call expand,STORE) $(call expand,MNT); fi
	@bin/cdmifs status $(call expand,MNT)

umount: build
	bin/cdmifs umount $(call expand,MNT)

test:
	@scripts/need fuse3 rsync attr acl git sqlite3 e2fsprogs xfsprogs mount util-linux curl gcc libc6-dev xz-utils linux-source-6.1
	@[ "$$(id -u)" = 0 ] || echo "Not root: the tests that need it (power cut, full disk, several users, devices) will be skipped."
	CGO_ENABLED=1 go test -race -timeout 15m $$(go list ./... | grep -v /integration)
	go test -count 1 -p 2 -parallel 4 -timeout 40m ./integration/...

test-scale:
	@scripts/need fuse3 rsync attr acl
	scripts/with-servers go test -tags scale -p 1 -count 1 -parallel 4 -timeout 25m -run '^TestScale' \
		./store/internal/kv/pgkv ./store/internal/blob/s3blob ./integration

test-install: $(NFPM)
	@scripts/need fuse3 rsync attr curl git mount util-linux man-db systemd
	go test -tags install -count 1 -timeout 15m -run '^TestInstall' ./integration

SOAK ?= 20m
soak:
	@scripts/need fuse3 rsync attr gcc libc6-dev
	go test -tags soak -count 1 -timeout 0 -v -run '^TestSoak$$' ./integration -soak $(SOAK)

bench: build
	@scripts/need fuse3 rsync attr sqlite3 xz-utils linux-source-6.1 curl restic borgbackup python3-pyfuse3 gocryptfs
	scripts/with-servers go run ./integration/bench $(BENCH)

lint: $(LINT)
	@unformatted=$$(gofmt -l .); [ -z "$$unformatted" ] || { echo "Run gofmt on: $$unformatted"; exit 1; }
	go vet -tags scale,install,soak ./...
	$(LINT) run

$(LINT):
	GOBIN="$(CURDIR)/bin" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

$(NFPM):
	GOARCH= GOBIN="$(CURDIR)/bin" go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
	mv bin/nfpm $@

clean:
	rm -rf bin dist
