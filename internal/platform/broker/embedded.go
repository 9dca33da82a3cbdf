package broker

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

const (
	// startTimeout allows for reading a large store after a crash.
	startTimeout = 10 * time.Minute

	embeddedMaxCommit = 10_000
)

// An embedded is a NATS server inside this process. It keeps its data folder locked until it is stopped.
type embedded struct {
	server *server.Server
	dir    string
	unlock func() error
	fatal  chan string
}

// startEmbedded returns a server that only this process can reach, until listen is called.
func startEmbedded(config *Config, log *slog.Logger) (*embedded, error) {
	unlock, err := config.DataDir.Lock()
	if err != nil {
		return nil, err
	}
	host, port := config.Listen.Split()
	if port == 0 {
		port = server.RANDOM_PORT
	}
	srv, err := server.NewServer(&server.Options{
		ServerName:   "ledgerhook",
		Host:         host,
		Port:         port,
		DontListen:   true,
		Username:     config.User,
		Password:     string(config.Password),
		JetStream:    true,
		StoreDir:     string(config.DataDir),
		SyncAlways:   config.Sync == 0,
		SyncInterval: time.Duration(config.Sync),
		NoSigs:       true,

		JetStreamLimits: server.JSLimitOpts{MaxBatchSize: embeddedMaxCommit},
		// Every ack is sent to a subject of its own, so the server's cache of subject matches would only churn.
		NoSublistCache: true,
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("set up the embedded NATS server: %w", err), unlock())
	}
	e := &embedded{server: srv, dir: string(config.DataDir), unlock: unlock, fatal: make(chan string, 1)}
	srv.SetLogger(serverLog{log: log.With("component", "nats-server"), fatal: e.fatal}, false, false)
	srv.Start()

	for deadline := time.Now().Add(startTimeout); !srv.ReadyForConnections(20 * time.Millisecond); {
		select {
		case reason := <-e.fatal:
			err = fmt.Errorf("the embedded NATS server cannot start in LEDGERHOOK_DATA_DIR %s: %s", config.DataDir, reason)
		default:
			if time.Now().After(deadline) {
				err = fmt.Errorf("the embedded NATS server did not start within %s", startTimeout)
			}
		}
		if err != nil {
			return nil, errors.Join(err, e.stop())
		}
	}
	return e, nil
}

// listen opens the server's port, and returns its address.
func (e *embedded) listen() (string, error) {
	e.server.AcceptLoop(make(chan struct{})) // it returns once it has the port, or has failed
	select {
	case reason := <-e.fatal:
		return "", fmt.Errorf("LEDGERHOOK_NATS_LISTEN: %s", reason)
	default:
		return e.server.Addr().String(), nil
	}
}

func (e *embedded) stop() error {
	e.server.Shutdown()
	e.server.WaitForShutdown()
	return e.unlock()
}

// serverLog passes the NATS server's warnings and errors to slog, and its notices at debug level. It also sends a
// fatal error to the channel fatal.
type serverLog struct {
	log   *slog.Logger
	fatal chan string
}

func (l serverLog) Noticef(format string, args ...any) { l.log.Debug(fmt.Sprintf(format, args...)) }
func (l serverLog) Warnf(format string, args ...any)   { l.log.Warn(fmt.Sprintf(format, args...)) }
func (l serverLog) Errorf(format string, args ...any)  { l.log.Error(fmt.Sprintf(format, args...)) }
func (serverLog) Debugf(string, ...any)                {}
func (serverLog) Tracef(string, ...any)                {}

func (l serverLog) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	select {
	case l.fatal <- fmt.Sprintf(format, args...):
	default:
	}
}
