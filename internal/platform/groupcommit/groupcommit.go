// Package groupcommit lets plain NATS publishers share a disk sync on the embedded server.
//
// With one replica, NATS syncs once for each message, but only once for a whole atomic batch. So the server is told
// to hand everything that is published to the log's subjects to this package. It passes the messages on in the same
// order, as an atomic batch when many are waiting, and acknowledges each one after NATS has acknowledged the batch.
//
// A publisher gets the response that the server alone would have given. Every error comes from the server itself,
// because the messages of a batch that is refused are sent again one by one.
package groupcommit

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/ledgerhook/ledgerhook/streams"
)

// The server rewrites the log's subjects to begin with arrivals, and those that begin with departures back to the
// log's. Neither prefix is longer than the log's own, so a line that a publisher could send is never too long for us.
const (
	logPrefix  = "ledger."
	arrivals   = "$LHA."
	departures = "$LHD."
	// relayed is put before a publisher's reply subject, so that the response to a single message passes through us.
	relayed = "$LHR."
	// committed is put before a batch's id to make the reply subject of its commit.
	committed = "$LHC."
)

const (
	maxGroup      = streams.MaxAtomic
	maxGroupBytes = 4 << 20
	openTimeout   = time.Minute
	stopTimeout   = 2 * time.Second
)

// MaxPending is the least that the server's option of that name must be. All events pass through one connection, which
// the server closes if more than this is waiting for it. Its default is less than what it lets wait for a stream.
const MaxPending = 2 * maxWaitingBytes

// Config says how to reach the server.
type Config struct {
	Server         *server.Server
	User, Password string
	Log            *slog.Logger
}

// Start begins to group what is published to the log. Call it before the server has any other client, and call stop
// just before the server is shut down. stop passes on what is waiting, and after it the log takes no more events.
func Start(config Config) (stop func(), err error) {
	conn, err := config.Server.InProcessConn()
	if err != nil {
		return nil, fmt.Errorf("connect for group commits: %w", err)
	}
	c := newCommitter(config, newWire(conn))
	if err := c.divert(conn, config); err != nil {
		return nil, errors.Join(fmt.Errorf("set up group commits: %w", err), conn.Close())
	}
	var running sync.WaitGroup
	running.Go(func() { c.inbox.fill(c.wire) })
	running.Go(func() {
		c.run()
		_ = conn.Close() // nothing more is written to it
		if !c.isStopping.Load() {
			c.account.RemoveMapping(logPrefix + ">")
			c.log.Error("group commits have failed, so each event costs a disk sync until the next start; "+
				"any events that were waiting were not acknowledged, and must be published again", "error", c.err)
		}
	})
	return func() {
		c.isStopping.Store(true)
		c.inbox.signal()
		_ = conn.SetDeadline(time.Now().Add(stopTimeout)) // it fails only if the connection is already closed
		running.Wait()
	}, nil
}

func (c *committer) divert(conn net.Conn, config Config) error {
	if err := conn.SetDeadline(time.Now().Add(openTimeout)); err != nil {
		return err
	}
	if err := c.wire.open(config.User, config.Password, arrivals+">", relayed+">", committed+">"); err != nil {
		return err
	}
	if err := conn.SetDeadline(time.Time{}); err != nil {
		return err
	}
	if err := c.account.AddMapping(departures+">", logPrefix+">"); err != nil {
		return err
	}
	return c.account.AddMapping(logPrefix+">", arrivals+">")
}
