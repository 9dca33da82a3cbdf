GO       ?= go
# CI adds -race, which needs a C compiler.
TESTFLAGS ?=
FUZZTIME ?= 20s
LINT_VERSION := v2.15.0
LINT     := $(CURDIR)/bin/golangci-lint-$(LINT_VERSION)/golangci-lint
VULN_VERSION := v1.10.0
VULN     := $(CURDIR)/bin/govulncheck-$(VULN_VERSION)/govulncheck
# internal/tools/testbed looks for this server.
OLDEST_NATS_VERSION := v2.12.1
OLDEST_NATS := $(CURDIR)/bin/nats-server-$(OLDEST_NATS_VERSION)/nats-server
VERSION  ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
BUILD    := -trimpath -ldflags "-s -w -X main.version=$(VERSION)"

DIST     ?= dist
PLATFORMS ?= linux_amd64 linux_arm64 darwin_amd64 darwin_arm64
CHAOS    ?= -faults 51 -events 200000 -rate 250

SEEDS    ?= 1000
DAMAGE_SEEDS ?= 500

HAS_POSTGRES := command -v initdb >/dev/null || ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1

.PHONY: build demo bench install dist test oldest-nats test-deploy simulate damage chaos compat compat-record lint vulncheck fuzz

build:
	CGO_ENABLED=0 $(GO) build $(BUILD) -o bin/ledgerhook ./cmd/ledgerhook

demo: build
	bin/ledgerhook demo

bench: build
	bin/ledgerhook bench

install:
	CGO_ENABLED=0 $(GO) install $(BUILD) ./cmd/ledgerhook

dist:
	@set -e; for platform in $(PLATFORMS); do \
		name=ledgerhook_$(VERSION)_$$platform; echo $(DIST)/$$name.tar.gz; \
		CGO_ENABLED=0 GOOS=$${platform%_*} GOARCH=$${platform#*_} $(GO) build $(BUILD) -o $(DIST)/$$name/ledgerhook ./cmd/ledgerhook; \
		cp -R README.md CHANGELOG.md ARCHITECTURE.md CONTRIBUTING.md docs $(DIST)/$$name; \
		tar -czf $(DIST)/$$name.tar.gz -C $(DIST) $$name; rm -r $(DIST)/$$name; \
	done
	cd $(DIST) && $$(command -v sha256sum || echo shasum -a 256) ledgerhook_$(VERSION)_*.tar.gz > SHA256SUMS

# Most tests wait on timers, so more run at once than there are cores.
test:
	@command -v node >/dev/null && test -d e2e/node/node_modules || echo "Left out: tests that need Node.js and 'npm ci --prefix e2e/node'."
	@command -v chromium >/dev/null || echo "Left out: the portal's test in a browser, which needs chromium."
	@$(HAS_POSTGRES) || echo "Left out: tests of the database sources, which need PostgreSQL's server (initdb)."
	@test -x $(OLDEST_NATS) || echo "Left out: tests on the oldest NATS that is supported, which 'make oldest-nats' builds."
	$(GO) test $(TESTFLAGS) -count=1 -p 1 -parallel 8 -timeout 30m ./...

oldest-nats: $(OLDEST_NATS)

$(OLDEST_NATS):
	GOBIN=$(@D) $(GO) install github.com/nats-io/nats-server/v2@$(OLDEST_NATS_VERSION)

# These start a cluster on addresses of 127.0.0.0/8, which needs Linux.
test-deploy:
	@$(HAS_POSTGRES) || echo "Left out: the test of ledger-source, which needs PostgreSQL's server (initdb)."
	$(GO) -C deploy/test test -count=1 -timeout 40m ./...

# One process can run only one simulation at a time, so the seeds are shared out among two.
simulate:
	$(GO) test -c -o bin/simulation ./internal/delivery
	@half=$$(( $(SEEDS) / 2 )); run="bin/simulation -test.run TestSimulation -test.timeout 3h"; \
		$$run -first-seed 0 -seeds $$half & first=$$!; \
		$$run -first-seed $$half -seeds $$(( $(SEEDS) - half )); second=$$?; \
		wait $$first && test $$second = 0

damage:
	$(GO) test -count=1 -timeout 3h -v -run 'TestAfterRandomDamage|TestDamageOnOneNode' ./e2e -damage-seeds $(DAMAGE_SEEDS) -cluster-damage-seeds 20

chaos:
	$(GO) -C deploy/test test -count=1 -timeout 3h -v -run TestChaos . $(CHAOS)

# Fails if a program written against the last release could break. compat/release describes that release.
compat:
	$(GO) -C compat test -count=1 ./...
	$(GO) -C compat run . check .. release

# After a release, `make compat-record RELEASE=<its tag or commit>` describes it in compat/release. Commit the result.
compat-record:
	@test -n "$(RELEASE)" || { echo "Name the release: make compat-record RELEASE=<tag or commit>" >&2; exit 2; }
	@set -e; commit=$$(git rev-parse --verify "$(RELEASE)^{commit}"); tree=$$(mktemp -d); trap 'rm -rf "$$tree"' EXIT; \
		git archive "$$commit" | tar -x -C "$$tree"; \
		$(GO) -C compat run . record "$$tree" release "$$commit"

lint: $(LINT)
	$(LINT) run ./...
	$(GO) vet ./...
	cd deploy/test && $(LINT) run ./... && $(GO) vet ./...
	cd compat && $(LINT) run ./... && $(GO) vet ./...

$(LINT):
	GOBIN=$(@D) $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

# It downloads Go's vulnerability database, so .ci/run leaves it out.
vulncheck: $(VULN)
	$(VULN) ./...

$(VULN):
	GOBIN=$(@D) $(GO) install golang.org/x/vuln/cmd/govulncheck@$(VULN_VERSION)

fuzz:
	@set -e; for file in $$(grep -rl --include='*_test.go' '^func Fuzz' .); do \
		for name in $$(sed -n 's/^func \(Fuzz[A-Za-z]*\).*/\1/p' $$file); do \
			$(GO) test $$(dirname $$file) -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZTIME); \
		done; \
	done
