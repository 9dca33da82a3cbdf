// Package broker connects to NATS, and runs a server inside the process when no external one is configured. A
// connection that it returns keeps reconnecting for as long as it takes.
package broker

import (
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/streams"
)

const needsURL = "applies to another server, so set LEDGERHOOK_NATS_URL too"

// Config says which NATS to use, and what its streams should be.
type Config struct {
	// URL may contain a password, and may list several servers separated by commas.
	URL settings.Secret `env:"NATS_URL"`
	// User and Password are also the ones that the embedded server demands.
	User     string          `env:"NATS_USER"`
	Password settings.Secret `env:"NATS_PASSWORD"`
	// Creds is the path of a credentials file or of an nkey seed, or the seed itself.
	Creds string `env:"NATS_CREDS"`
	CA    string `env:"NATS_CA"`
	Cert  string `env:"NATS_CERT"`
	Key   string `env:"NATS_KEY"`
	// TLSFirst makes the TLS handshake before the server's greeting.
	TLSFirst settings.Switch `env:"NATS_TLS_FIRST"`
	// Domain is the JetStream domain that has the streams.
	Domain string `env:"NATS_DOMAIN"`

	Listen  settings.Address `env:"NATS_LISTEN, default=127.0.0.1:4222"`
	DataDir datadir.Dir      `env:"DATA_DIR, default=./data"`
	Sync    Sync             `env:"SYNC, default=always"`

	Replicas        settings.Count    `env:"REPLICAS"`
	Retention       settings.Duration `env:"RETENTION"`
	DuplicateWindow settings.Duration `env:"DUPLICATE_WINDOW"`
	MaxBytes        settings.Size     `env:"MAX_BYTES"`
}

// Sync is how often the embedded server syncs to disk. 0 is before each acknowledgement.
type Sync time.Duration

// EnvDecode implements envconfig.Decoder.
func (s *Sync) EnvDecode(text string) error {
	if strings.EqualFold(text, "always") {
		*s = 0
		return nil
	}
	interval, err := settings.ParseDuration(text)
	if err != nil {
		return fmt.Errorf("%.40q is neither always nor an interval such as 2m", text)
	}
	*s = Sync(interval)
	return nil
}

// Embedded reports whether the server is Ledgerhook's own.
func (c *Config) Embedded() bool { return c.URL == "" }

// Streams returns the settings for the streams.
func (c *Config) Streams() streams.Settings {
	return streams.Settings{
		Replicas:        int(c.Replicas),
		Retention:       time.Duration(c.Retention),
		DuplicateWindow: time.Duration(c.DuplicateWindow),
		MaxBytes:        int64(c.MaxBytes),
	}
}

// Validate implements settings.Validator.
func (c *Config) Validate() error {
	const shortest = settings.Duration(time.Second)
	host, _ := c.Listen.Split()
	switch {
	case c.Replicas > 5:
		return settings.Invalid("REPLICAS", "%d is more than the 5 that NATS allows", c.Replicas)
	case c.Embedded() && c.Replicas > 1:
		return settings.Invalid("REPLICAS", "the embedded server keeps one copy; set LEDGERHOOK_NATS_URL to a cluster for more")
	case c.Retention != 0 && c.Retention < shortest:
		return settings.Invalid("RETENTION", "%s is less than 1s", time.Duration(c.Retention))
	case c.DuplicateWindow != 0 && c.DuplicateWindow < shortest:
		return settings.Invalid("DUPLICATE_WINDOW", "%s is less than 1s", time.Duration(c.DuplicateWindow))
	case c.Retention != 0 && c.DuplicateWindow > c.Retention:
		return settings.Invalid("DUPLICATE_WINDOW", "is longer than LEDGERHOOK_RETENTION")
	case c.User != "" && c.Password == "":
		return settings.Invalid("NATS_PASSWORD", "is required with LEDGERHOOK_NATS_USER")
	case c.User == "" && c.Password != "":
		return settings.Invalid("NATS_USER", "is required with LEDGERHOOK_NATS_PASSWORD")
	case c.Cert != "" && c.Key == "":
		return settings.Invalid("NATS_KEY", "is required with LEDGERHOOK_NATS_CERT")
	case c.Cert == "" && c.Key != "":
		return settings.Invalid("NATS_CERT", "is required with LEDGERHOOK_NATS_KEY")
	case c.Embedded() && bool(c.TLSFirst):
		return settings.Invalid("NATS_TLS_FIRST", needsURL)
	case c.Embedded() && c.Domain != "":
		return settings.Invalid("NATS_DOMAIN", needsURL)
	case strings.ContainsFunc(c.Domain, func(r rune) bool { return r <= ' ' || strings.ContainsRune(".*>", r) }):
		return settings.Invalid("NATS_DOMAIN", "%.40q is not the name of a domain, which has no dots, spaces or wildcards", c.Domain)
	case c.Embedded() && c.User == "" && !settings.IsLoopback(host):
		return settings.Invalid("NATS_LISTEN", "%s is beyond loopback, so set LEDGERHOOK_NATS_USER and LEDGERHOOK_NATS_PASSWORD", c.Listen)
	}
	if err := c.validateFiles(); err != nil {
		return err
	}
	_, err := c.servers()
	return err
}

// Warnings implements settings.Warner.
func (c *Config) Warnings() (warnings []string) {
	if window := time.Duration(c.DuplicateWindow); window != 0 && window < 30*time.Second {
		warnings = append(warnings, fmt.Sprintf("LEDGERHOOK_DUPLICATE_WINDOW is %s, so an event that a publisher sends again after a timeout "+
			"is stored and delivered twice; make it 30s or more", settings.InWords(window)))
	}
	if !c.Embedded() && c.Sync != 0 {
		warnings = append(warnings, "LEDGERHOOK_SYNC applies only to the embedded server; with LEDGERHOOK_NATS_URL, the server's own sync_interval decides")
	}
	return warnings
}

func (c *Config) validateFiles() error {
	for _, file := range [][2]string{{"NATS_CREDS", c.Creds}, {"NATS_CA", c.CA}, {"NATS_CERT", c.Cert}, {"NATS_KEY", c.Key}} {
		key, path := file[0], file[1]
		if path == "" {
			continue
		}
		if c.Embedded() {
			return settings.Invalid(key, needsURL)
		}
		if key == "NATS_CREDS" && userKey([]byte(path)) != nil {
			continue
		}
		// The error does not quote the value, which may be the key itself, given by mistake instead of its path.
		if info, err := os.Stat(path); err != nil || info.IsDir() {
			return settings.Invalid(key, "must be the path of a file that can be read")
		}
	}
	return nil
}

// servers returns the hosts in c.URL, or the embedded server's address. Unlike c.URL, the result has no password
// and is safe to show.
func (c *Config) servers() (string, error) {
	if c.Embedded() {
		return string(c.Listen), nil
	}
	var hosts []string
	for server := range strings.SplitSeq(string(c.URL), ",") {
		server = strings.TrimSpace(server)
		if !strings.Contains(server, "://") {
			server = "nats://" + server
		}
		parsed, err := url.Parse(server)
		if err != nil || parsed.Hostname() == "" || !slices.Contains([]string{"nats", "tls", "ws", "wss"}, parsed.Scheme) {
			return "", settings.Invalid("NATS_URL", "is not a list of servers such as nats://nats-1:4222,nats://nats-2:4222")
		}
		hosts = append(hosts, parsed.Host)
	}
	return strings.Join(hosts, ","), nil
}
