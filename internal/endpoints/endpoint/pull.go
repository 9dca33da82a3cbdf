package endpoint

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A Mode says how an endpoint gets its events.
type Mode string

// The modes.
const (
	Push Mode = "push"
	// Pull is for an endpoint without a URL, whose owner reads the feed and acks.
	Pull Mode = "pull"
)

// ErrPulls is returned for anything that would need a request to a pull endpoint.
var ErrPulls = errors.New("this is a pull endpoint, so nothing is sent to it; read its feed, from an earlier sequence if need be, and ack")

// PullSettings say where an endpoint stood when it became a pull endpoint. They are zero for one that was created so.
type PullSettings struct {
	// Finished is a place in the log up to which no delivery was waiting.
	Finished Place `json:"finished,omitzero"`
	// LogEnd is the log's last sequence at the change. Retries and records of requests can exist only up to there.
	LogEnd uint64 `json:"log_end,omitzero"`
}

// A Place is a sequence of the log, with a time that is not before the one at which its message was stored. If the
// log reuses the sequence after a restore, the new message is later than that time.
type Place = store.Ref

func timeOf(place Place) time.Time { return time.Unix(0, place.Stored).UTC() }

// Mode returns how the endpoint gets its events.
func (e *Endpoint) Mode() Mode {
	if e.Pulls() {
		return Pull
	}
	return Push
}

// Pulls reports whether this is a pull endpoint.
func (e *Endpoint) Pulls() bool { return e.Webhook != nil && e.Webhook.Pull != nil }

// IsSentTo reports whether the senders may make requests for the endpoint now.
func (e *Endpoint) IsSentTo() bool { return !e.Held() && !e.Pulls() }

// WasAcked reports whether an event was acked before the endpoint stopped being a pull endpoint.
func (e *Endpoint) WasAcked(event store.Ref) bool {
	return e.Webhook != nil && e.Webhook.Acked.Covers(event)
}

// FeedFilters returns filters that do not overlap, and that match every event that the endpoint is owed after a sequence.
func (e *Endpoint) FeedFilters(after uint64) []string { return e.filters(after) }

// GetAligned is like Get, but first moves the endpoint's history back if the log has lost its end. A sender does that
// when it opens its consumer, and a reader of the feed cannot rely on there being one.
func (r *Registry) GetAligned(ctx context.Context, id string) (e *Endpoint, position Position, err error) {
	err = store.Contend(ctx, func() (err error) {
		var revision uint64
		e, revision, err = r.get(ctx, id)
		if err == nil {
			position, err = r.Position(ctx, e)
		}
		if err != nil {
			return err
		}
		return r.realign(ctx, e, revision, position)
	})
	return e, position, err
}

// Acked returns the sequence after which a pull endpoint's unacked events come.
func (r *Registry) Acked(ctx context.Context, e *Endpoint, position Position) (uint64, error) {
	acked := e.History[0].From - 1
	for _, place := range [...]Place{e.Webhook.Pull.Finished, position.Acked} {
		surviving, err := r.log.Relocate(ctx, place.Sequence, timeOf(place))
		if err != nil {
			return 0, err
		}
		acked = max(acked, surviving)
	}
	return acked, nil
}

func (r *Registry) pullFloor(ctx context.Context, e *Endpoint) (uint64, error) {
	position, err := r.Position(ctx, e)
	if err != nil {
		return 0, err
	}
	return r.Acked(ctx, e, position)
}

// Ack stores that a pull endpoint has handled everything up to a place, unless a later place is stored already. The
// deliveries must be on record first, and lastRecord is the sequence of the attempt log that has the last of them, or 0.
func (r *Registry) Ack(ctx context.Context, e *Endpoint, to Place, lastRecord uint64) error {
	isPastRequests := to.Sequence >= e.Webhook.Pull.LogEnd
	err := r.changePosition(ctx, e.ID, func(p *Position) (bool, error) {
		surviving, err := r.log.Relocate(ctx, p.Acked.Sequence, timeOf(p.Acked))
		if err != nil || to.Sequence <= surviving {
			return false, err
		}
		p.Acked = to
		// If the endpoint gets a URL, its consumer starts here.
		if to.Sequence > p.Floor {
			p.Floor, p.Stored = to.Sequence, timeOf(to)
		}
		if isPastRequests {
			p.Attempts = max(p.Attempts, lastRecord)
		}
		return true, nil
	})
	if err != nil || !isPastRequests || e.Webhook.Pull.LogEnd == 0 {
		return err
	}
	return r.dropAckedRetries(ctx, e.ID)
}

// dropAckedRetries removes the retries from before the endpoint became a pull endpoint, once all their events are acked.
func (r *Registry) dropAckedRetries(ctx context.Context, id string) error {
	if _, err := r.retries.Last(ctx, streams.RetriesOf(id)); errors.Is(err, store.ErrNotFound) {
		return nil
	}
	// A long ack may have outlasted a change back to push, and the retries would then be new ones.
	now, err := r.Get(ctx, id)
	if err != nil || !now.Pulls() {
		return err
	}
	return errors.Join(r.deleteRetryConsumers(ctx, id), r.retries.Purge(ctx, streams.RetriesOf(id)))
}

// Rejoin stores that the endpoint's feed has been read across the place at which the log was rewound at a time, which
// is in Unix nanoseconds.
func (r *Registry) Rejoin(ctx context.Context, id string, rewound int64) error {
	return r.changePosition(ctx, id, func(p *Position) (bool, error) {
		isNew := rewound > p.Rejoined
		p.Rejoined = rewound
		return isNew, nil
	})
}

func (r *Registry) changePosition(ctx context.Context, id string, change func(*Position) (changed bool, err error)) error {
	return store.Contend(ctx, func() error {
		position, revision, err := r.positions.Get(ctx, id)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
		changed, err := change(&position)
		if changed && err == nil {
			_, err = r.positions.Put(ctx, id, position, revision)
		}
		return err
	})
}

// ErrReplaying is returned by StartPulling while a replay has events to send.
var ErrReplaying = errors.New("cannot become pull while a replay has events to send; let it end, or cancel it")

// StartPulling makes a push endpoint a pull endpoint, whose feed starts before its oldest waiting delivery. Call it
// from the change function of Update, and DropConsumer afterwards.
//
// The retries stay stored until their events are acked, so they go on if the endpoint gets a URL again before that.
func (r *Registry) StartPulling(ctx context.Context, e *Endpoint) error {
	// A delivery is written to the retry stream before it leaves the consumer, so this order misses none.
	finished, err := r.Floor(ctx, e)
	if err != nil {
		return err
	}
	for retry, err := range attempt.NewRetries(r.js).All(ctx, e.ID) {
		if err != nil {
			return fmt.Errorf("read the waiting retries: %w", err)
		}
		if retry.Replay != "" {
			return ErrReplaying
		}
		finished = min(finished, retry.Sequence-1)
	}
	info, err := r.log.Info(ctx)
	if err != nil {
		return err
	}
	e.Webhook.Pull = &PullSettings{Finished: store.NewRef(finished, info.State.LastTime), LogEnd: info.State.LastSeq}
	if finished == 0 {
		e.Webhook.Pull.Finished = Place{}
	}
	e.Health.State, e.Health.Reason = "", "" // they were about the URL
	return nil
}

// StopPulling makes a pull endpoint a push endpoint, which is sent what has not been acked. Call it from the change
// function of Update.
func (r *Registry) StopPulling(ctx context.Context, e *Endpoint) error {
	position, err := r.Position(ctx, e)
	if err != nil {
		return err
	}
	e.Webhook.Pull, e.Webhook.Acked = nil, position.Acked
	return r.DropConsumer(ctx, e.ID) // one that is left over would start before the acked events
}

// DropConsumer removes the live consumer, which a pull endpoint does not use.
func (r *Registry) DropConsumer(ctx context.Context, id string) error {
	return r.log.DeleteConsumer(ctx, streams.LiveConsumerName(id))
}
