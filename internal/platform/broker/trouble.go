package broker

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"
)

const (
	// A trouble fails readiness for firstSpan, or for repeatSpan if it comes within troubleMemory of the one before.
	// The first is short, because it may be no more than a proxy that was restarted.
	firstSpan, repeatSpan = 5 * time.Second, 30 * time.Second
	troubleMemory         = 2 * time.Minute
	// warnInterval is the least time between two warnings of one kind.
	warnInterval = 10 * time.Second
)

var errDropped = errors.New("NATS dropped the connection although it kept running, as it does with a slow consumer; " +
	"if its log says so, raise its max_pending and write_deadline or give this process more CPU, and otherwise check the network")

// troubles logs what happens to a connection, and remembers the problems that no request's error shows.
type troubles struct {
	log                                   *slog.Logger
	troubleLogs, errorLogs, handshakeLogs rate.Sometimes

	mu sync.Mutex
	// server is the id of the server that we are connected to. A server gets a new id when it starts.
	server string
	// closedBy says when each server last closed the connection, for up to troubleMemory.
	closedBy     map[string]time.Time
	latest       error
	noted, until time.Time
}

func newTroubles(log *slog.Logger) *troubles {
	t := &troubles{log: log, closedBy: map[string]time.Time{}}
	t.troubleLogs.Interval, t.errorLogs.Interval, t.handshakeLogs.Interval = warnInterval, warnInterval, time.Minute
	return t
}

func (t *troubles) options(config *Config) []nats.Option {
	return []nats.Option{
		nats.ConnectHandler(t.connected),
		nats.ReconnectHandler(func(nc *nats.Conn) {
			t.log.Info("connected to NATS", "server", nc.ConnectedAddr())
			t.connected(nc)
		}),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			t.log.Warn("lost the connection to NATS", "error", err)
			t.disconnected(err)
		}),
		nats.ReconnectErrHandler(func(_ *nats.Conn, err error) {
			if handshakeHint(config, err) != "" {
				t.handshakeLogs.Do(func() { t.log.Warn("cannot connect to NATS", "error", explainHandshake(config, err)) })
			}
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			switch {
			case errors.Is(err, nats.ErrSlowConsumer):
				t.note(fmt.Errorf("%w; they are read again, but this process needs more CPU", err))
			case errors.Is(err, nats.ErrMaxSubscriptionsExceeded):
				t.note(fmt.Errorf("%w; raise max_subscriptions", err))
			default:
				t.errorLogs.Do(func() { t.log.Warn("NATS reports an error", "error", err) })
			}
		}),
	}
}

// connected notes a trouble if this very server has closed the connection before. A server tells a slow consumer
// nothing, so that it did not restart is the only sign that it dropped us.
func (t *troubles) connected(nc *nats.Conn) {
	id := nc.ConnectedServerId()
	if id == "" {
		return // the connection is gone again, or still being made
	}
	t.mu.Lock()
	closed := t.closedBy[id]
	delete(t.closedBy, id)
	t.server = id
	t.mu.Unlock()
	if time.Since(closed) < troubleMemory {
		t.note(errDropped)
	}
}

func (t *troubles) disconnected(cause error) {
	// Without a cause, or with a stale connection, it was we who left. A server that says why it closes is not
	// dropping a slow consumer.
	if !isUnreachable(cause) {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, closed := range t.closedBy {
		if time.Since(closed) > troubleMemory {
			delete(t.closedBy, id)
		}
	}
	t.closedBy[t.server] = time.Now()
}

// note logs a trouble, and makes current return it for a while.
func (t *troubles) note(err error) {
	t.troubleLogs.Do(func() { t.log.Warn("NATS is holding up the work, so this process is not ready", "error", err) })
	t.mu.Lock()
	defer t.mu.Unlock()
	span := firstSpan
	if time.Since(t.noted) < troubleMemory {
		span = repeatSpan
	}
	t.latest, t.noted, t.until = err, time.Now(), time.Now().Add(span)
}

func (t *troubles) current() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Now().After(t.until) {
		return nil
	}
	return t.latest
}
