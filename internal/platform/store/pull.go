package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	// Heartbeats reveal that a pull request was lost together with its consumer's leader. They are less frequent
	// with a single server, where a pull can only be lost together with the connection, because heartbeats are
	// most of what an idle endpoint costs.
	clusterHeartbeat, loneHeartbeat = 5 * time.Second, 15 * time.Second

	pullExpiry = time.Minute
)

// ErrRefused is wrapped by the error for a pull that NATS will go on refusing until someone changes its configuration.
var ErrRefused = errors.New("NATS refuses to hand out messages")

var (
	errNoConsumer = errors.New("pull: the consumer does not answer")
	// errLowered means that a request was above a limit, which the next one will fit.
	errLowered = errors.New("pull: above a limit")
)

// A pullRequest is what one request asks of a consumer. A MaxBytes of 0 is no limit.
type pullRequest struct {
	Batch, MaxBytes int
	Expires         time.Duration
	NoWait          bool
}

// An ending is the reason why a request has ended.
type ending int

const (
	endedEmpty ending = iota
	endedFull
	// endedByBytes means that the next message did not fit.
	endedByBytes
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
	link        *link

	// allowed has the limits of the server and the consumer, as far as a refusal has named them.
	allowed pullRequest
	// expected is how many bytes the next batch is likely to need. redelivered is the size of the largest
	// redelivery in the last one.
	expected, redelivered int
	// tooSmall is the max_bytes of the last request that a message did not fit. While oversize is not 0, a message
	// that is larger than oversize is waiting.
	tooSmall, oversize int
}

// NewPuller returns a Puller, which the caller closes.
func NewPuller(js jetstream.JetStream, stream, consumer string) (*Puller, error) {
	nc := js.Conn()
	p := &Puller{
		nc:       nc,
		link:     linkOf(nc),
		subject:  APIPrefix(js) + "CONSUMER.MSG.NEXT." + stream + "." + consumer,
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

// request makes a request, within the limits of the server and the consumer, and receives its messages.
func (p *Puller) request(ctx context.Context, r pullRequest, each func(Pulled)) (ending, error) {
	for {
		r.Batch, r.MaxBytes, r.Expires = within(r.Batch, p.allowed.Batch), within(r.MaxBytes, p.allowed.MaxBytes), within(r.Expires, p.allowed.Expires)
		heartbeat, silence := time.Duration(0), RequestTimeout
		if r.Expires > RequestTimeout {
			heartbeat = min(p.heartbeat(), r.Expires/2)
			silence = heartbeat
		}
		p.requests++
		reply := p.inbox + strconv.Itoa(p.requests)
		text := fmt.Appendf(nil, `{"batch":%d,"max_bytes":%d,"expires":%d,"no_wait":%t,"idle_heartbeat":%d}`,
			r.Batch, r.MaxBytes, r.Expires, r.NoWait, heartbeat)
		if err := p.nc.PublishRequest(p.subject, reply, text); err != nil {
			return endedEmpty, fmt.Errorf("pull: %w", err)
		}
		end, err := p.receive(ctx, r, reply, silence, each)
		if !errors.Is(err, errLowered) {
			return end, err
		}
	}
}

// within returns value, or limit if that is lower and not 0.
func within[T int | time.Duration](value, limit T) T {
	if limit == 0 {
		return value
	}
	return min(value, limit)
}

func (p *Puller) heartbeat() time.Duration {
	if p.nc.IsConnected() && p.nc.ConnectedClusterName() == "" {
		return loneHeartbeat
	}
	return clusterHeartbeat
}

// receive takes the messages of one request. silence is the longest time for which the server is expected to send
// nothing, and receive fails if the server is quiet for longer.
func (p *Puller) receive(ctx context.Context, r pullRequest, reply string, silence time.Duration, each func(Pulled)) (ending, error) {
	check := time.NewTicker(silence + time.Second)
	defer check.Stop()
	end, due, bytes := endedFull, r.Batch, 0
	for heard := false; due > 0; {
		select {
		case msg := <-p.received:
			heard = true
			if pulled, ok := p.read(msg); ok {
				each(pulled)
				due--
				bytes += pulled.Size
				if bytes == r.MaxBytes {
					return endedFull, nil // the server sends no status when the bytes are used up exactly
				}
				continue
			}
			status, description := msg.Header.Get("Status"), msg.Header.Get("Description")
			if msg.Subject != reply || status == "100" || description == "Batch Completed" {
				continue
			}
			if description != "Message Size Exceeds MaxBytes" {
				return endedEmpty, p.ended(r, status, description)
			}
			// A replicated consumer sends this status at once, and the messages before it only when its replicas
			// know of them. So those may still be on their way.
			unsent, err := strconv.Atoi(msg.Header.Get("Nats-Pending-Messages"))
			if err != nil {
				return endedEmpty, fmt.Errorf("pull: the server does not say how many messages it has sent: %w", err)
			}
			end, due, p.tooSmall = endedByBytes, due-unsent, r.MaxBytes
		case <-check.C:
			if !heard && len(p.received) == 0 {
				return endedEmpty, p.explainSilence()
			}
			heard = false
		case <-p.reconnected:
			return endedEmpty, errors.New("pull: the connection was lost")
		case <-ctx.Done():
			return endedEmpty, ctx.Err()
		}
	}
	return end, nil
}

// explainSilence returns the error for a request that got no response. NATS tells only the connection, and not the
// request, that the user may not make it.
func (p *Puller) explainSilence() error {
	ofStream := p.subject[:strings.LastIndexByte(p.subject, '.')+1]
	if err := p.nc.LastError(); errors.Is(err, nats.ErrPermissionViolation) && strings.Contains(err.Error(), ofStream) {
		return fmt.Errorf("%w: the NATS user may not publish to %s>", ErrRefused, ofStream)
	}
	return errors.New("pull: the server has gone quiet")
}

// ended returns the error for the status that has ended a request, which is nil if there were no more messages.
func (p *Puller) ended(r pullRequest, status, description string) error {
	switch {
	case status == "404" || status == "408":
		return nil
	case status == "503":
		return errNoConsumer
	case description == "Leadership Change" || description == "Server Shutdown" || description == "Consumer Deleted":
		return fmt.Errorf("pull: %s %s", status, description)
	case p.learnLimit(r, description):
		return errLowered
	default:
		return fmt.Errorf("%w: %s %s", ErrRefused, status, description)
	}
}

// learnLimit remembers the limit that a refusal names, and reports whether the request was above it.
func (p *Puller) learnLimit(r pullRequest, description string) bool {
	name, value, _ := strings.Cut(description, " of ")
	number, _ := strconv.Atoi(value)         // it is 0 for a duration
	duration, _ := time.ParseDuration(value) // it is 0 for a number
	switch {
	case name == "Exceeded MaxRequestBatch" && 0 < number && number < r.Batch:
		p.allowed.Batch = number
	case name == "Exceeded MaxRequestMaxBytes" && 0 < number && number < r.MaxBytes:
		p.allowed.MaxBytes = number
	case name == "Exceeded MaxRequestExpires" && 0 < duration && duration < r.Expires:
		p.allowed.Expires = duration
	default:
		return false
	}
	return true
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
		Size:    msg.Size(),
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
