package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	// MaxBatch is the most messages that one Pull may ask for.
	MaxBatch = 256

	// Heartbeats reveal that a pull request was lost together with its consumer's leader. They are less frequent
	// with a single server, where a pull can only be lost together with the connection, because heartbeats are
	// most of what an idle endpoint costs.
	clusterHeartbeat, loneHeartbeat = 5 * time.Second, 15 * time.Second

	pullExpiry = time.Minute
)

// A Puller takes messages from a pull consumer. One goroutine uses it at a time.
//
// Puller implements the pull protocol itself. The client library mistakes a stored message that has no body and a
// Status header for a status message from the server, and then drops the rest of the batch, so one such message
// would block the messages behind it.
type Puller struct {
	nc          *nats.Conn
	subject     string
	inbox       string
	requests    int
	sub         *nats.Subscription
	received    chan *nats.Msg
	reconnected chan nats.Status
}

// NewPuller returns a Puller, which the caller closes.
func NewPuller(nc *nats.Conn, stream, consumer string) (*Puller, error) {
	p := &Puller{
		nc:       nc,
		subject:  "$JS.API.CONSUMER.MSG.NEXT." + stream + "." + consumer,
		inbox:    nc.NewInbox() + ".",
		received: make(chan *nats.Msg, MaxBatch+16),
	}
	var err error
	if p.sub, err = nc.ChanSubscribe(p.inbox+"*", p.received); err != nil {
		return nil, fmt.Errorf("subscribe to %s: %w", stream, err)
	}
	p.reconnected = nc.StatusChanged(nats.CONNECTED)
	return p, nil
}

// Pull calls each for up to n messages, as they arrive. It returns once it has n, or after a minute. After an
// error, the consumer may no longer exist, and the Puller must not be used for another pull.
func (p *Puller) Pull(ctx context.Context, n int, each func(Pulled)) error {
	heartbeat := clusterHeartbeat
	if p.nc.IsConnected() && p.nc.ConnectedClusterName() == "" {
		heartbeat = loneHeartbeat
	}
	return p.pull(ctx, n, heartbeat, fmt.Sprintf(`{"batch":%d,"expires":%d,"idle_heartbeat":%d}`, n, pullExpiry, heartbeat), each)
}

// PullWithin is like Pull, but waits only for the given time, which must be at most 5 seconds. With a wait of 0,
// it takes only the messages that are already available.
func (p *Puller) PullWithin(ctx context.Context, n int, wait time.Duration, each func(Pulled)) error {
	return p.pull(ctx, n, RequestTimeout, fmt.Sprintf(`{"batch":%d,"expires":%d,"no_wait":%t}`, n, wait, wait == 0), each)
}

// pull sends one pull request and receives its messages. silence is the longest time for which the server is
// expected to send nothing, and pull fails if the server is quiet for longer.
func (p *Puller) pull(ctx context.Context, n int, silence time.Duration, request string, each func(Pulled)) error {
	p.requests++
	reply := p.inbox + strconv.Itoa(p.requests)
	if err := p.nc.PublishRequest(p.subject, reply, []byte(request)); err != nil {
		return fmt.Errorf("pull: %w", err)
	}
	check := time.NewTicker(silence + time.Second)
	defer check.Stop()
	for heard := false; n > 0; {
		select {
		case msg := <-p.received:
			heard = true
			if pulled, ok := p.read(msg); ok {
				each(pulled)
				n--
			} else if status := msg.Header.Get("Status"); msg.Subject == reply && status != "100" {
				return ended(status, msg.Header.Get("Description"))
			}
		case <-check.C:
			if !heard && len(p.received) == 0 {
				return errors.New("pull: the server has gone quiet")
			}
			heard = false
		case <-p.reconnected:
			return errors.New("pull: the connection was lost")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

var errNoConsumer = errors.New("pull: the consumer does not answer")

func ended(status, description string) error {
	switch status {
	case "404", "408":
		return nil
	case "503":
		return errNoConsumer
	default:
		return fmt.Errorf("pull: %s %s", status, description)
	}
}

// read converts msg to a Pulled. It returns false for a status message from the server, which, unlike a stored
// message, has no reply subject for acks.
func (p *Puller) read(msg *nats.Msg) (Pulled, bool) {
	meta, err := msg.Metadata()
	if err != nil {
		return Pulled{}, false
	}
	return Pulled{
		Message: Message{Subject: msg.Subject, Sequence: meta.Sequence.Stream, Header: msg.Header, Data: msg.Data, Time: meta.Timestamp},
		Receipt: Receipt{nc: p.nc, reply: msg.Reply},
		Ordinal: meta.Sequence.Consumer,
		Again:   meta.NumDelivered > 1,
	}, true
}

// Close ends the open pull, and naks the messages that were already on their way, so that they are redelivered
// without waiting for the consumer's AckWait.
func (p *Puller) Close() {
	p.nc.RemoveStatusListener(p.reconnected)
	if p.nc.IsConnected() {
		closed := p.sub.StatusChanged(nats.SubscriptionClosed)
		if p.sub.Drain() == nil {
			select {
			case <-closed:
			case <-time.After(time.Second):
			}
		}
	}
	_ = p.sub.Unsubscribe() // the drain has usually done it
	for len(p.received) > 0 {
		if pulled, ok := p.read(<-p.received); ok {
			_ = pulled.Nak(0) // otherwise it comes back after AckWait
		}
	}
}
