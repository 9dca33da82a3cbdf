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

	// Heartbeats show that a pull has gone with its consumer's leader. A lone server can
	// only go with the connection, and they are most of what an idle endpoint costs.
	clusterHeartbeat, loneHeartbeat = 5 * time.Second, 15 * time.Second

	pullExpiry = time.Minute
)

// A Puller takes messages from a pull consumer. One goroutine uses it at a time.
//
// It speaks the pull protocol itself, because the client library takes a stored
// message with no body and a Status header for the server's own word, and then
// drops the rest of the batch: one such message would hold up those behind it.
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

// Pull passes on up to n messages as they come. It returns once it has n, or
// after a minute. After an error the consumer may be gone, and the Puller is spent.
func (p *Puller) Pull(ctx context.Context, n int, each func(Pulled)) error {
	heartbeat := clusterHeartbeat
	if p.nc.IsConnected() && p.nc.ConnectedClusterName() == "" {
		heartbeat = loneHeartbeat
	}
	return p.pull(ctx, n, heartbeat, fmt.Sprintf(`{"batch":%d,"expires":%d,"idle_heartbeat":%d}`, n, pullExpiry, heartbeat), each)
}

// PullWithin is Pull with a wait of its own, of at most 5 seconds. With 0 it
// takes only the messages that are there already.
func (p *Puller) PullWithin(ctx context.Context, n int, wait time.Duration, each func(Pulled)) error {
	return p.pull(ctx, n, RequestTimeout, fmt.Sprintf(`{"batch":%d,"expires":%d,"no_wait":%t}`, n, wait, wait == 0), each)
}

// pull fails if the server is quiet for longer than the silence that is expected of it.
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

// read tells a stored message from a status by its address for acknowledgements.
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

// Close ends the open pull, and hands back the messages that were on their way
// so that they need not wait for the consumer's AckWait.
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
