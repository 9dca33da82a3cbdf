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
}

// A Receipt tells a consumer what became of one message. Only Confirm waits
// for an answer; a message whose word is lost comes back after AckWait. The zero
// Receipt says nothing.
type Receipt struct {
	nc    *nats.Conn
	reply string
}

// Ack says that the message is done with.
func (r Receipt) Ack() error { return r.say(nil) }

// Nak asks for the message again after the delay. It always names one, because
// a server that restarts forgets a plain nak and waits out AckWait.
func (r Receipt) Nak(delay time.Duration) error {
	return r.say(fmt.Appendf(nil, `-NAK {"delay":%d}`, max(delay, time.Millisecond)))
}

// Progress starts the message's AckWait afresh. After a Nak it would erase the delay.
func (r Receipt) Progress() error { return r.say([]byte("+WPI")) }

// Confirm is Ack, and returns once the consumer has applied it and every word before it.
func (r Receipt) Confirm(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, RequestTimeout)
	defer cancel()
	if _, err := r.nc.RequestWithContext(ctx, r.reply, []byte("+ACK")); err != nil {
		return fmt.Errorf("confirm acknowledgement: %w", err)
	}
	return nil
}

func (r Receipt) say(word []byte) error {
	if r.nc == nil {
		return nil
	}
	return r.nc.Publish(r.reply, word)
}
