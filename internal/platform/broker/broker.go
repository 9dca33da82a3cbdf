package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/platform/filestore"
	"github.com/ledgerhook/ledgerhook/streams"
)

// ErrUnreachable is wrapped by the error for a server that does not respond.
var ErrUnreachable = errors.New("cannot reach NATS")

// A Broker is a connection to NATS, with the embedded server if there is one.
type Broker struct {
	Conn      *nats.Conn
	JetStream jetstream.JetStream

	address  string // without any password
	embedded *embedded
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
	options := append(append(connectionOptions(log), credentialOptions(config)...), extra...)
	nc, err := nats.Connect(url, options...)
	switch {
	case isUnreachable(err):
		return nil, fmt.Errorf("%w at %s: %w", ErrUnreachable, address, err)
	case err != nil:
		return nil, fmt.Errorf("connect to NATS at %s: %w; check LEDGERHOOK_NATS_URL, and LEDGERHOOK_NATS_USER, "+
			"_PASSWORD, _CREDS, _CA, _CERT and _KEY", address, err)
	}
	js, err := jetstream.New(nc)
	if err != nil {
		nc.Close()
		return nil, fmt.Errorf("open JetStream: %w", err)
	}
	return &Broker{Conn: nc, JetStream: js, address: address}, nil
}

// isUnreachable reports whether err means that the server could not be reached, as opposed to the server rejecting
// us.
func isUnreachable(err error) bool {
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		return failure.Op != "remote error" // a TLS alert
	}
	return errors.Is(err, nats.ErrNoServers) || errors.Is(err, io.EOF) || errors.Is(err, context.DeadlineExceeded)
}

func connectionOptions(log *slog.Logger) []nats.Option {
	errorLogLimit := &rate.Sometimes{Interval: 10 * time.Second}
	return []nats.Option{
		nats.Name("ledgerhook"),
		nats.MaxReconnects(-1),
		nats.ReconnectWait(500 * time.Millisecond),
		nats.IgnoreAuthErrorAbort(),
		// Without a reconnect buffer, a write during an outage fails at once. A buffered write would arrive late,
		// after its caller had been told that it failed.
		nats.ReconnectBufSize(-1),
		// With these pings, the client disconnects within about 9s from a server that hangs or is cut off.
		nats.PingInterval(3 * time.Second),
		nats.MaxPingsOutstanding(2),
		nats.FlusherTimeout(10 * time.Second),
		nats.Timeout(10 * time.Second),
		// Each batched read allocates a queue of this length, and gets up to 1,001 responses.
		nats.SyncQueueLen(2048),
		nats.NoCallbacksAfterClientClose(),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) { log.Warn("lost the connection to NATS", "error", err) }),
		nats.ReconnectHandler(func(nc *nats.Conn) { log.Info("connected to NATS", "server", nc.ConnectedAddr()) }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			errorLogLimit.Do(func() { log.Warn("NATS reports an error", "error", err) })
		}),
	}
}

func credentialOptions(config *Config) (options []nats.Option) {
	if config.User != "" {
		options = append(options, nats.UserInfo(config.User, string(config.Password)))
	}
	if config.Creds != "" {
		options = append(options, nats.UserCredentials(config.Creds))
	}
	if config.CA != "" {
		options = append(options, nats.RootCAs(config.CA))
	}
	if config.Cert != "" {
		options = append(options, nats.ClientCert(config.Cert, config.Key))
	}
	return options
}

// Probe returns nil if JetStream responds within 2 seconds. A cluster that has no leader yet never responds to the
// requests that it gets in that time, so call Probe before making a request that has a long timeout.
func (b *Broker) Probe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	if _, err := b.JetStream.AccountInfo(ctx); err != nil {
		return fmt.Errorf("%w; LEDGERHOOK_NATS_URL must name a server with JetStream on, or a cluster with most nodes up", err)
	}
	return nil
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

// MaxCommit returns how many messages an atomic batch may have. An external server does not report its limit, so
// it is assumed to have the default.
func (b *Broker) MaxCommit() int {
	if b.embedded == nil {
		return streams.MaxAtomic
	}
	return embeddedMaxCommit
}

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
