package balance

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// An Alert is an event to publish. It is stored in the same commit as the change that raised it, so a crash cannot
// keep one without the other.
type Alert struct {
	Tenant string      `json:"tenant"`
	Event  event.Event `json:"event"`
}

func outboxSubject(n int) string { return streams.BalanceSubject("outbox." + strconv.Itoa(n)) }

func alertMessages(msgs []*nats.Msg, alerts []Alert, maxMessage int) ([]*nats.Msg, error) {
	if len(alerts) == 0 {
		return msgs, nil
	}
	text, err := store.Encode(alerts)
	if err != nil {
		return nil, err
	}
	if half := len(alerts) / 2; len(text) > maxMessage && half > 0 {
		if msgs, err = alertMessages(msgs, alerts[:half], maxMessage); err != nil {
			return nil, err
		}
		return alertMessages(msgs, alerts[half:], maxMessage)
	}
	return append(msgs, &nats.Msg{Subject: outboxSubject(len(msgs)), Data: text}), nil
}

// Outbox returns the alerts of the last commit. A commit without alerts empties the outbox.
func (f *Fold) Outbox(ctx context.Context) ([]Alert, error) {
	var alerts []Alert
	for n := range f.head.Outbox {
		msg, err := f.store.stream.Last(ctx, outboxSubject(n))
		if errors.Is(err, store.ErrNotFound) {
			err = ErrDamaged
		}
		if err != nil {
			return nil, fmt.Errorf("read alerts: %w", err)
		}
		if msg.Sequence > f.head.Revision {
			return nil, store.ErrConflict
		}
		part, err := store.Decode[[]Alert](msg.Data)
		if err != nil {
			return nil, err
		}
		alerts = append(alerts, part...)
	}
	return alerts, nil
}
