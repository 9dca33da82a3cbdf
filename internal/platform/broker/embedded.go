package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/ledgerhook/ledgerhook/internal/platform/filestore"
	"github.com/ledgerhook/ledgerhook/internal/platform/groupcommit"
)

const (
	// startTimeout allows for reading a large store after a crash.
	startTimeout = 10 * time.Minute
	// stopTimeout allows for closing some thousands of consumers.
	stopTimeout = 2 * time.Minute

	embeddedMaxCommit = 10_000
)

// An embedded is a NATS server inside this process. It keeps its data folder locked until it is stopped. The server
// itself is replaced when a write has failed or a file has decayed: see recovery.go.
type embedded struct {
	config *Config
	log    *slog.Logger
	folder *filestore.Folder
	unlock func() error

	// current is the running server, or the last one while that is being replaced.
	current atomic.Pointer[instance]
	// unwritable is why nothing can be stored now, and dead why only a restart of the process can help.
	unwritable, dead atomic.Pointer[error]

	stopRecovery context.CancelFunc
	recovering   sync.WaitGroup

	// mu is locked while the port is opened or the server is replaced.
	mu sync.Mutex
	// port is 0 until listen has been called.
	port int
}

// An instance is one run of the server.
type instance struct {
	*server.Server
	fatal, writeError chan string
	// checkedAll is set if every block was read before the server started.
	checkedAll bool
	// limit is how many bytes the server may store.
	limit int64
	// stopGroups is nil unless the server has group commits.
	stopGroups func()
}

// startEmbedded returns a server that only this process can reach, until listen is called.
func startEmbedded(config *Config, log *slog.Logger) (*embedded, error) {
	unlock, err := config.DataDir.Lock()
	if err != nil {
		return nil, err
	}
	e := &embedded{config: config, log: log, folder: filestore.Open(string(config.DataDir)), unlock: unlock}
	if err := e.start(0); err != nil {
		return nil, errors.Join(err, unlock())
	}
	var ctx context.Context
	ctx, e.stopRecovery = context.WithCancel(context.Background())
	e.recovering.Go(func() { e.recoverUntil(ctx) })
	return e, nil
}

// InProcessConn implements nats.InProcessConnProvider, so that the client reconnects to a new server by itself.
func (e *embedded) InProcessConn() (net.Conn, error) {
	running := e.current.Load()
	if !running.Running() {
		return nil, errors.New("the embedded server is starting again")
	}
	return running.InProcessConn()
}

// start repairs the files, and starts a server on them that may store limit bytes. With a limit of 0, the server
// takes three quarters of what it has stored and what is free.
func (e *embedded) start(limit int64) error {
	checkedAll, err := e.folder.Repair()
	if err != nil {
		return fmt.Errorf("LEDGERHOOK_DATA_DIR %s: %w", e.config.DataDir, err)
	}
	host, port := e.config.Listen.Split()
	srv, err := server.NewServer(&server.Options{
		ServerName:   "ledgerhook",
		Host:         host,
		Port:         cmp.Or(e.port, port, server.RANDOM_PORT),
		DontListen:   true,
		Username:     e.config.User,
		Password:     string(e.config.Password),
		JetStream:    true,
		StoreDir:     string(e.config.DataDir),
		SyncAlways:   e.config.Sync == 0,
		SyncInterval: time.Duration(e.config.Sync),
		NoSigs:       true,

		MaxPending:        groupcommit.MaxPending,
		JetStreamMaxStore: limit,
		JetStreamLimits:   server.JSLimitOpts{MaxBatchSize: embeddedMaxCommit},
		// Every ack is sent to a subject of its own, so the server's cache of subject matches would only churn.
		NoSublistCache: true,
	})
	if err != nil {
		return fmt.Errorf("set up the embedded NATS server: %w", err)
	}
	next := &instance{Server: srv, fatal: make(chan string, 1), writeError: make(chan string, 1), checkedAll: checkedAll}
	srv.SetLogger(serverLog{log: e.log.With("component", "nats-server"), fatal: next.fatal, writeError: next.writeError}, false, false)
	srv.Start()

	for deadline := time.Now().Add(startTimeout); !srv.ReadyForConnections(20 * time.Millisecond); {
		select {
		case reason := <-next.fatal:
			err = fmt.Errorf("the embedded NATS server cannot start in LEDGERHOOK_DATA_DIR %s: %s", e.config.DataDir, reason)
		default:
			if time.Now().After(deadline) {
				err = fmt.Errorf("the embedded NATS server did not start within %s", startTimeout)
			}
		}
		if err != nil {
			return errors.Join(err, next.shutDown())
		}
	}
	if config := srv.JetStreamConfig(); config != nil {
		next.limit = config.MaxStore
	}
	if e.config.Sync == 0 {
		next.stopGroups, err = groupcommit.Start(groupcommit.Config{
			Server: srv, User: e.config.User, Password: string(e.config.Password), Log: e.log,
		})
		if err != nil {
			return errors.Join(err, next.shutDown())
		}
	}
	e.current.Store(next)
	return nil
}

// listen opens the server's port, and returns its address.
func (e *embedded) listen() (string, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.openPort()
}

func (e *embedded) openPort() (string, error) {
	running := e.current.Load()
	running.AcceptLoop(make(chan struct{})) // it returns once it has the port, or has failed
	select {
	case reason := <-running.fatal:
		return "", fmt.Errorf("LEDGERHOOK_NATS_LISTEN: %s", reason)
	default:
	}
	address, isOpen := running.Addr().(*net.TCPAddr)
	if !isOpen {
		return "", errors.New("the embedded NATS server has stopped")
	}
	e.port = address.Port
	return address.String(), nil
}

func (e *embedded) stop() error {
	e.stopRecovery()
	e.recovering.Wait()
	running := e.current.Load()
	// After a failure to start again, the files are not as the last server left them.
	wasDead := e.dead.Load() != nil
	if err := running.shutDown(); err != nil {
		return err // the folder stays locked until the process ends
	}
	if !wasDead {
		e.noteStop(e.unwritable.Load() != nil || len(running.writeError) > 0)
	}
	return e.unlock()
}

func (e *embedded) noteStop(suspect bool) {
	if err := e.folder.NoteStop(suspect); err != nil {
		e.log.Warn("the clean stop could not be recorded, so the next start checks every file", "error", err)
	}
}

func (i *instance) shutDown() error {
	done := make(chan struct{})
	go func() {
		if i.stopGroups != nil {
			i.stopGroups()
		}
		i.Shutdown()
		i.WaitForShutdown()
		close(done)
	}()
	select {
	case <-done:
		return nil
	case <-time.After(stopTimeout):
		return fmt.Errorf("the embedded NATS server did not stop within %s", stopTimeout)
	}
}

// serverLog passes the NATS server's warnings and errors to slog, and its notices at debug level. It also sends the
// first fatal error, and the first error after which a stream cannot be written or read on, to their channels.
type serverLog struct {
	log               *slog.Logger
	fatal, writeError chan string
}

func (l serverLog) Noticef(format string, args ...any) { l.log.Debug(fmt.Sprintf(format, args...)) }
func (l serverLog) Warnf(format string, args ...any)   { l.log.Warn(fmt.Sprintf(format, args...)) }
func (serverLog) Debugf(string, ...any)                {}
func (serverLog) Tracef(string, ...any)                {}

func (l serverLog) Errorf(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	l.log.Error(text)
	// A consumer waits for ever at a damaged compressed block, which is repaired when the server is replaced.
	if strings.Contains(strings.ToLower(text), "critical write error") || strings.Contains(text, "error reading compression reader") {
		offer(l.writeError, text)
	}
}

func (l serverLog) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	offer(l.fatal, fmt.Sprintf(format, args...))
}

// offer sends the text unless the channel is full.
func offer(to chan<- string, text string) {
	select {
	case to <- text:
	default:
	}
}
