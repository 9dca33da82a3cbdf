package eventlog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// The readers that set messages aside.
const (
	// Unreadable is for a message that is not a valid event. Every service uses this same reader name for such a
	// message.
	Unreadable = "log"
	// Uncounted is for an event that is delivered, but that the balances leave out.
	Uncounted = "balances"
	// Doubtful is for an event that the balances count, but whose figures may be wrong.
	Doubtful = "warnings"
)

// A SetAside says why a message was not used. The message stays in the log.
type SetAside struct {
	Sequence uint64    `json:"sequence"`
	Subject  string    `json:"subject"`
	Reader   string    `json:"reader"`
	Reason   string    `json:"reason"`
	Time     time.Time `json:"time"`
}

// Aside is the record of messages that were set aside.
type Aside struct {
	stream   *store.Stream
	log      *slog.Logger
	count    metric.Int64Counter
	logLimit *rate.Limiter
}

// NewAside returns a handle on the record.
func NewAside(js jetstream.JetStream, log *slog.Logger, meter metric.Meter) (*Aside, error) {
	count, err := meter.Int64Counter("ledgerhook.set_aside", metric.WithDescription("Messages of the log that could not be used."))
	if err != nil {
		return nil, fmt.Errorf("create metric: %w", err)
	}
	for _, reader := range []string{Unreadable, Uncounted, Doubtful} {
		count.Add(context.Background(), 0, metric.WithAttributes(attribute.String("reader", reader)))
	}
	return &Aside{stream: store.NewStream(js, streams.Aside), log: log, count: count, logLimit: rate.NewLimiter(1, 100)}, nil
}

// NewSetAside returns the record of a message that the reader could not use.
func NewSetAside(reader string, msg *store.Message, reason error) SetAside {
	return SetAside{Sequence: msg.Sequence, Subject: msg.Subject, Reader: reader, Reason: reason.Error(), Time: time.Now().UTC()}
}

// Add stores the records and counts them in a metric. A message is set aside only once for each reader, no matter
// how many endpoints and replicas report it.
func (a *Aside) Add(ctx context.Context, records ...SetAside) error {
	for batch := range slices.Chunk(records, streams.MaxAtomic) {
		if err := a.add(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

func (a *Aside) add(ctx context.Context, records []SetAside) error {
	msgs := make([]*nats.Msg, len(records))
	for i, record := range records {
		text, err := store.Encode(record)
		if err != nil {
			return err
		}
		msgs[i] = &nats.Msg{Subject: streams.AsideSubject(record.Reader, record.Sequence), Header: store.Expect(0), Data: text}
	}
	committed := false
	if len(msgs) > 1 {
		_, err := a.stream.Commit(ctx, msgs)
		committed = err == nil
	}
	for i, record := range records {
		if !committed {
			if _, err := a.stream.Swap(ctx, msgs[i], 0); errors.Is(err, store.ErrConflict) {
				continue
			} else if err != nil {
				return err
			}
		}
		a.count.Add(ctx, 1, metric.WithAttributes(attribute.String("reader", record.Reader)))
		if a.logLimit.Allow() {
			a.log.Warn(logMessage(record.Reader), "sequence", record.Sequence, "subject", record.Subject, "reader", record.Reader, "reason", record.Reason)
		}
	}
	return nil
}

func logMessage(reader string) string {
	if reader == Doubtful {
		return "an event was counted, but a balance may be wrong"
	}
	return "message set aside"
}
