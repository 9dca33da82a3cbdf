package broker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/filestore"
)

// ErrUnreachable is wrapped by the error for a server that does not respond.
var ErrUnreachable = errors.New("cannot reach NATS")

// A Broker is a connection to NATS, with the embedded server if there is one.
type Broker struct {
	Conn *nats.Conn
	// JetStream follows the domain, and fits the consumers that it creates to the server's limits.
	JetStream jetstream.JetStream

	address  string // without any password
	embedded *embedded
	account  *account
}

// Open returns the Broker for a service. It starts the embedded server, or connects to the server at config.URL.
// If that server is unreachable, Open returns without waiting and the connection keeps trying in the background.
func Open(config *Config, log *slog.Logger) (*Broker, error) {
	if config.Embedded() {
		return openEmbedded(config, log)
	}
	b, err := Dial(config, log)
	if errors.Is(err, ErrUnreachable) {
		log.Warn("NATS is away; waiting for it", "error", err)
		return Dial(config, log, nats.RetryOnFailedConnect(true))
	}
	return b, err
}

func openEmbedded(config *Config, log *slog.Logger) (*Broker, error) {
	embedded, err := startEmbedded(config, log)
	if err != nil {
		return nil, err
	}
	b, err := Dial(config, log, nats.InProcessServer(embedded))
	if err != nil {
		return nil, errors.Join(err, embedded.stop())
	}
	b.embedded = embedded
	return b, nil
}

// Listen opens the embedded server's port to other processes, and returns its address. Without an embedded server,
// it only returns the address of the external one.
func (b *Broker) Listen() (address string, err error) {
	if b.embedded == nil {
		return b.address, nil
	}
	return b.embedded.listen()
}

// Dial connects to a server that is already running: the one at config.URL or, if that is empty, the one that
// another process has embedded.
func Dial(config *Config, log *slog.Logger, extra ...nats.Option) (*Broker, error) {
	address, err := config.servers()
	if err != nil {
		return nil, err
	}
	url := string(config.URL)
	if config.Embedded() {
		host, port := config.Listen.Split()
		if host == "" {
			host = "127.0.0.1"
		}
		url = "nats://" + net.JoinHostPort(host, fmt.Sprint(port))
	}
	troubles := newTroubles(log)
	nc, err := nats.Connect(url, slices.Concat(connectionOptions(), troubles.options(config), credentialOptions(config), extra)...)
	err = explainHandshake(config, err)
	switch {
	case isUnreachable(err):
		return nil, fmt.Errorf("%w at %s: %w", ErrUnreachable, address, err)
	case err != nil:
		return nil, fmt.Errorf("connect to NATS at %s: %w; check LEDGERHOOK_NATS_URL, and LEDGERHOOK_NATS_USER, "+
			"_PASSWORD, _CREDS, _CA, _CERT and _KEY", address, err)
	}
	troubles.connected(nc)
	js, err := newAccount(nc, config.Domain, troubles)
	if err != nil {
		nc.Close()
		return nil, fmt.Errorf("open JetStream: %w", err)
	}
	return &Broker{Conn: nc, JetStream: js, address: address, account: js}, nil
}

// Probe returns nil if JetStream responds within 2 seconds. A cluster that has no leader yet never responds to the
// requests that it gets in that time, so call Probe before making a request that has a long timeout.
func (b *Broker) Probe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	_, err := b.JetStream.AccountInfo(ctx)
	switch domain := b.JetStream.Options().Domain; {
	case err == nil:
		return nil
	case domain != "":
		return fmt.Errorf("%w; LEDGERHOOK_NATS_DOMAIN is %q, and must name a JetStream domain that this server is connected to", err, domain)
	default:
		return fmt.Errorf("%w; LEDGERHOOK_NATS_URL must name a server with JetStream on, or a cluster with most nodes up; "+
			"through a leaf node, set LEDGERHOOK_NATS_DOMAIN", err)
	}
}

// IsEmbedded reports whether the server runs in this process.
func (b *Broker) IsEmbedded() bool { return b.embedded != nil }

// Storage returns the embedded server's folder, and how many bytes it may use.
func (b *Broker) Storage() (dir string, limit int64) {
	if b.embedded == nil {
		return "", 0
	}
	return string(b.embedded.config.DataDir), b.embedded.current.Load().limit
}

// Folder returns the embedded server's files, or nil without one.
func (b *Broker) Folder() *filestore.Folder {
	if b.embedded == nil {
		return nil
	}
	return b.embedded.folder
}

// Writable returns an error while the embedded server is known to be unable to store anything. The error wraps
// ErrDiskFull if that is the cause.
func (b *Broker) Writable() error {
	if b.embedded == nil {
		return nil
	}
	return errorIn(&b.embedded.unwritable)
}

// Trouble returns an error for a while after the server has dropped the connection or messages for it, or has
// refused something because of a limit.
func (b *Broker) Trouble() error { return b.account.troubles.current() }

// Alive returns an error if only a restart of the process can bring NATS back.
func (b *Broker) Alive() error {
	switch {
	case b.Conn.IsClosed():
		return errors.New("the connection to NATS is closed")
	case b.embedded != nil:
		return errorIn(&b.embedded.dead)
	default:
		return nil
	}
}

// Close sends what is buffered, disconnects, and stops the embedded server.
func (b *Broker) Close() error {
	if b.Conn.IsConnected() {
		_ = b.Conn.FlushTimeout(2 * time.Second) // every write that needed a response has already had one
	}
	b.Conn.Close()
	if b.embedded != nil {
		return b.embedded.stop()
	}
	return nil
}
