version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - containedctx
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gochecknoglobals
    - gochecknoinits
    - gocritic
    - gosec
    - intrange
    - misspell
    - modernize
    - nilerr
    - noctx
    - nolintlint
    - revive
    - sloglint
    - thelper
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    depguard:
      rules:
        streams:
          files: ["${base-path}/streams/**", "!$test"]
          deny:
            - { pkg: github.com/ledgerhook/ledgerhook, desc: streams imports nothing of ours }
            - { pkg: github.com/nats-io/nats-server, desc: users must not link the NATS server }
        pkg:
          files: ["${base-path}/pkg/**", "!$test"]
          deny:
            - { pkg: github.com/ledgerhook/ledgerhook/internal, desc: pkg imports only pkg and streams }
            - { pkg: github.com/nats-io/nats-server, desc: users must not link the NATS server }
        services:
          files: ["${base-path}/services/**", "${base-path}/internal/**", "${base-path}/pkg/**", "${base-path}/streams/**", "!$test"]
          deny:
            - { pkg: github.com/ledgerhook/ledgerhook/services, desc: only cmd imports a service }
        below-the-engine:
          files: ["${base-path}/internal/{events,endpoints,balances,platform}/**", "${base-path}/internal/delivery/*/**", "!$test"]
          deny:
            - { pkg: "github.com/ledgerhook/ledgerhook/internal/delivery$", desc: only services and tools use the engine }
        below-ops:
          files: ["${base-path}/internal/{events,endpoints,balances,platform,delivery}/**", "!$test"]
          deny:
            - { pkg: github.com/ledgerhook/ledgerhook/internal/ops, desc: nothing that sends or stores may depend on the index or the audit }
        below-web:
          files: ["${base-path}/internal/{events,endpoints,balances,platform,delivery,ops}/**", "!$test"]
          deny:
            - { pkg: github.com/ledgerhook/ledgerhook/internal/web, desc: only the api service uses the portal and its keys }
        below-tools:
          files: ["${base-path}/internal/{events,endpoints,balances,platform,delivery,ops,web}/**", "${base-path}/services/**", "!$test"]
          deny:
            - { pkg: github.com/ledgerhook/ledgerhook/internal/tools, desc: only cmd and tests use the tools }
        deploy:
          files: ["${base-path}/deploy/**", "${base-path}/compat/**"]
          deny:
            - { pkg: github.com/ledgerhook/ledgerhook, desc: the deployment's checker shares no code with the product }
        testbed:
          files: ["!$test"]
          deny:
            - { pkg: github.com/ledgerhook/ledgerhook/internal/tools/testbed, desc: it is for tests }
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    gosec:
      excludes:
        - G104 # errcheck does this
        - G404 # jitter and test data need no secure randomness
    thelper:
      tb: { name: false }
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
    rules:
      - path: _test\.go|internal/tools/testbed/
        linters: [gosec, gochecknoglobals, unparam]

formatters:
  enable: [gofumpt, gci]
  settings:
    gci:
      sections: [standard, default, localmodule]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
