package broker

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"
)

// maxCredsSize is more than any credentials file has.
const maxCredsSize = 1 << 20

func connectionOptions() []nats.Option {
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
	}
}

func credentialOptions(config *Config) (options []nats.Option) {
	if config.User != "" {
		options = append(options, nats.UserInfo(config.User, string(config.Password)))
	}
	if config.Creds != "" {
		options = append(options, credsOption(config.Creds))
	}
	if config.CA != "" {
		options = append(options, nats.RootCAs(config.CA))
	}
	if config.Cert != "" {
		options = append(options, nats.ClientCert(config.Cert, config.Key))
	}
	if config.TLSFirst {
		options = append(options, nats.TLSHandshakeFirst())
	}
	return options
}

// credsOption takes an nkey seed, the path of a file that has only a seed, or the path of a credentials file.
func credsOption(creds string) nats.Option {
	key := userKey([]byte(creds))
	if key == nil {
		key = userKey(readCreds(creds))
	}
	if key == nil {
		return nats.UserCredentials(creds)
	}
	return func(options *nats.Options) error {
		public, err := key.PublicKey()
		if err != nil {
			return fmt.Errorf("read the nkey: %w", err)
		}
		return nats.Nkey(public, key.Sign)(options)
	}
}

// readCreds returns what can be read of the file. The client reports a file that it cannot read when it connects.
func readCreds(path string) []byte {
	file, err := os.Open(path) //nolint:gosec // the operator names it
	if err != nil {
		return nil
	}
	defer file.Close()
	text, _ := io.ReadAll(io.LimitReader(file, maxCredsSize))
	return text
}

// userKey returns the key of a text that has a user's nkey seed on a line of its own, and no JWT. Otherwise it returns nil.
func userKey(text []byte) (key nkeys.KeyPair) {
	for line := range bytes.Lines(text) {
		line = bytes.TrimSpace(line)
		if bytes.HasPrefix(line, []byte("eyJ")) { // how every JWT starts
			return nil
		}
		if parsed, err := nkeys.FromSeed(line); err == nil && bytes.HasPrefix(line, []byte("SU")) {
			key = parsed
		}
	}
	return key
}

// isUnreachable reports whether err means that the server could not be reached, as opposed to the server rejecting
// us.
func isUnreachable(err error) bool {
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		return failure.Op != "remote error" // a TLS alert
	}
	return errors.Is(err, nats.ErrNoServers) || errors.Is(err, io.EOF) || errors.Is(err, context.DeadlineExceeded)
}

// handshakeHint returns advice if a failure to connect suggests that the server and we disagree about who speaks first.
func handshakeHint(config *Config, err error) string {
	failure, isNetwork := errors.AsType[*net.OpError](err)
	// A server that waits for the handshake either outwaits our read, or gives up and closes the connection.
	gotNoGreeting := errors.Is(err, io.EOF) || (isNetwork && failure.Op == "read")
	header, gotText := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case gotNoGreeting && !bool(config.TLSFirst) && !config.Embedded():
		return "the server sent no greeting; if it has handshake_first, set LEDGERHOOK_NATS_TLS_FIRST=true"
	case gotText && bool(config.TLSFirst) && strings.HasPrefix(string(header.RecordHeader[:]), "INFO"):
		return "the server does not have handshake_first, so unset LEDGERHOOK_NATS_TLS_FIRST"
	default:
		return ""
	}
}

func explainHandshake(config *Config, err error) error {
	if hint := handshakeHint(config, err); hint != "" {
		return fmt.Errorf("%w (%s)", err, hint)
	}
	return err
}
