package store

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
)

// A Pulled is a message that a consumer has handed out.
type Pulled struct {
	Message
	Receipt
	// Ordinal counts what the consumer has handed out, repeats included.
	Ordinal uint64
	// Again is set if the consumer has handed the message out before.
	Again bool
	// Size is the number of bytes that the message counts for in a Limit.
	Size int
}

// A Receipt acks or naks one message. Only Confirm waits for the server's response. If an ack or nak is lost, the
// message is redelivered after AckWait. On the zero Receipt, Ack, Nak and Progress do nothing.
type Receipt struct {
	nc    *nats.Conn
	reply string
}

// Ack tells the consumer that the message has been processed.
func (r Receipt) Ack() error { return r.send(nil) }

// Nak asks for the message to be redelivered after the delay. It always sends a delay, of at least a millisecond,
// because a server that restarts forgets a nak without one and waits for the whole AckWait.
func (r Receipt) Nak(delay time.Duration) error {
	return r.send(fmt.Appendf(nil, `-NAK {"delay":%d}`, max(delay, time.Millisecond)))
}

// Progress restarts the message's AckWait. Do not call it after Nak, because it would erase the nak's delay.
func (r Receipt) Progress() error { return r.send([]byte("+WPI")) }

// Confirm acks the message, and waits until the consumer has applied this ack and every ack, nak and progress
// report that was sent before it.
func (r Receipt) Confirm(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	if _, err := r.nc.RequestWithContext(ctx, r.reply, []byte("+ACK")); err != nil {
		return fmt.Errorf("confirm acknowledgement: %w", err)
	}
	return nil
}

func (r Receipt) send(payload []byte) error {
	if r.nc == nil {
		return nil
	}
	return r.nc.Publish(r.reply, payload)
}
