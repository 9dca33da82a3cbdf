package source

import (
	"context"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// markHeader holds the source's token, followed by the event's mark as JSON.
const markHeader = "Ledgerhook-Source"

// The size at which a source should stop gathering a batch.
const (
	MaxBatch      = streams.MaxAtomic
	MaxBatchBytes = 4 << 20
)

// headerRoom is more than the headers of any message take.
const headerRoom = 1024

// An Appender turns a source's events into messages, and stores them in order.
type Appender struct {
	JetStream jetstream.JetStream
	// Token is the source's own. Without one the messages get no mark.
	Token string
	// before, if set, can refuse each write.
	before func(context.Context) error
}

// Appender returns one that writes only while the session has the lease.
func (s *Session) Appender() Appender {
	return Appender{JetStream: s.runner.config.JetStream, Token: s.Record().Token, before: s.renew}
}

// Message returns the message for an event, with the mark that Recover will give
// back. Its error says why the event cannot be stored.
func (a Appender) Message(tenant string, e event.Event, mark any) (*nats.Msg, error) {
	body, err := e.MarshalJSON()
	if err != nil {
		return nil, err
	}
	if limit := a.JetStream.Conn().MaxPayload(); int64(len(body)+headerRoom) > limit {
		return nil, fmt.Errorf("the event has %d bytes, and the NATS server's max_payload is %d", len(body), limit)
	}
	header := nats.Header{jetstream.MsgIDHeader: {e.WebhookID(tenant)}}
	if a.Token != "" {
		text, err := json.Marshal(mark)
		if err != nil {
			return nil, fmt.Errorf("encode the mark: %w", err)
		}
		header.Set(markHeader, a.Token+string(text))
	}
	return &nats.Msg{Subject: streams.EventSubject(tenant, e.Type), Header: header, Data: body}, nil
}

// Append stores up to MaxBatch messages. After an error, the log has some of the
// first of them and none of the others.
//
// streams.Append does not promise that, since it sends without waiting: a full
// log can refuse one message and then take a smaller one.
func (a Appender) Append(ctx context.Context, msgs []*nats.Msg) ([]streams.Ack, error) {
	if len(msgs) == 0 {
		return nil, nil
	}
	if a.before != nil {
		if err := a.before(ctx); err != nil {
			return nil, err
		}
	}
	if len(msgs) == 1 {
		return a.appendOne(ctx, msgs)
	}
	if len(msgs) >= streams.MinAtomic {
		acks, err := streams.AppendAtomic(ctx, a.JetStream, msgs)
		if err == nil {
			return acks, nil
		}
		if !errors.As(err, new(*jetstream.APIError)) {
			return nil, fmt.Errorf("publish: %w", err)
		}
		// The server has refused the whole batch, perhaps for one duplicate. Halving finds it.
	}
	first, err := a.Append(ctx, msgs[:len(msgs)/2])
	if err != nil {
		return nil, err
	}
	rest, err := a.Append(ctx, msgs[len(msgs)/2:])
	return append(first, rest...), err
}

func (a Appender) appendOne(ctx context.Context, msgs []*nats.Msg) ([]streams.Ack, error) {
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	acks, err := streams.Append(ctx, a.JetStream, msgs)
	switch {
	case errors.Is(err, streams.ErrFull):
		return nil, fmt.Errorf("publish: %w; the rows wait in the database until LEDGERHOOK_MAX_BYTES or the server's limit is raised", err)
	case err != nil:
		return nil, fmt.Errorf("publish: %w", err)
	default:
		return acks, nil
	}
}
