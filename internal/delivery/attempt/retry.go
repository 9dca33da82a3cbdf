package attempt

import (
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A Retry is an attempt that is still to be made. It points at its event, which stays in the log.
type Retry struct {
	Sequence  uint64 `json:"seq"`
	Stored    int64  `json:"at"`
	WebhookID string `json:"id,omitzero"`
	Tenant    string `json:"tenant"`
	Type      string `json:"type"`
	// Number is the number of the attempt to come. The consumer's delivery count cannot be used for this, because
	// it also counts redeliveries after crashes, restarts and the wait itself.
	Number int `json:"n"`
	// Free is how many of the earlier attempts used no step of the schedule.
	Free   int       `json:"free,omitzero"`
	Due    time.Time `json:"due"`
	Cause  Cause     `json:"cause,omitzero"`
	Replay string    `json:"replay,omitzero"`
	// InOrder is set on a Manual retry that takes its event's place in the order of the live events: see OrderedWith.
	InOrder bool `json:"in_order,omitzero"`
	// Trace links the attempts of an event that was published without a trace.
	Trace string `json:"trace,omitzero"`
	// Term is that of the lease under which the retry was stored, if its endpoint had an order.
	Term uint64 `json:"term,omitzero"`

	// Queue is NowQueue, BlockedQueue, or the length of wait that the retry is stored under. The retries in one
	// queue have similar waits, so they become due nearly in order, and those beyond the consumer's window are not
	// delayed by retries with longer waits.
	Queue time.Duration `json:"-"`
	// Place is the retry's sequence in the retry stream, once Add has stored it or All has read it.
	Place uint64 `json:"-"`
}

// The two queues that are not named after a wait.
const (
	// NowQueue has the retries that an operator has asked for.
	NowQueue time.Duration = 0
	// BlockedQueue has attempts that are due, but must wait for an earlier event with the same ordering key.
	// They may be first attempts. Its value is longer than any wait.
	BlockedQueue = 365 * 24 * time.Hour
)

// QueueFor returns the queue for a wait that is not a step of a schedule. Powers of two bound the number of queues.
func QueueFor(wait time.Duration) time.Duration {
	queue := time.Second
	for queue < wait && 2*queue < BlockedQueue {
		queue *= 2
	}
	return queue
}

// FirstAttempt returns the Retry that represents an event's first attempt. replay is the id of a replay, or empty
// for a live event.
func FirstAttempt(entry *eventlog.Entry, replay string) *Retry {
	r := &Retry{
		Sequence: entry.Sequence, Stored: entry.Ref().Stored, WebhookID: entry.WebhookID, Tenant: entry.Tenant, Type: entry.Event.Type,
		Number: 1, Replay: replay,
	}
	if replay != "" {
		r.Cause = Replay
	}
	return r
}

// OneMore returns the Manual retry of a delivery that has had a number of attempts. updated is when the latest began, or
// when the event was stored if there was none. The retry is due then rather than now, so that two requests made
// before its attempt produce the same Retry, which is stored once.
func OneMore(event store.Ref, tenant, eventType string, attempts int, updated time.Time) *Retry {
	return &Retry{Sequence: event.Sequence, Stored: event.Stored, Tenant: tenant, Type: eventType, Number: attempts + 1, Due: updated, Cause: Manual}
}

// Event names the event's message.
func (r *Retry) Event() store.Ref { return store.Ref{Sequence: r.Sequence, Stored: r.Stored} }

// Delivery returns the delivery that the retry belongs to.
func (r *Retry) Delivery() Delivery {
	return Delivery{Event: r.Event(), Series: SeriesOf(r.Cause, r.Replay)}
}

// OrderedWith returns the series within which the retry keeps its endpoint's order. That is its own, unless it is InOrder.
func (r *Retry) OrderedWith() Series {
	if r.InOrder {
		return LiveSeries
	}
	return r.Delivery().Series
}

// End returns the record that ends the retry without a request.
func (r *Retry) End(endpoint string, state State, reason string) *Record {
	return &Record{
		Endpoint: endpoint, Sequence: r.Sequence, Stored: r.Stored, WebhookID: r.WebhookID, Tenant: r.Tenant, Type: r.Type,
		Cause: r.Cause, Replay: r.Replay, Time: time.Now().UTC(), State: state, Error: reason,
	}
}

// Cancel is like End, for a retry whose replay was cancelled.
func (r *Retry) Cancel(endpoint string, owes func(sequence uint64, tenant, eventType string) bool) *Record {
	record := r.End(endpoint, Cancelled, "the replay was cancelled")
	record.Unowed = !owes(r.Sequence, r.Tenant, r.Type)
	return record
}

// Skip is like End, for a delivery that an operator gave up on at the given time. Two such records of one delivery
// are stored as one.
func (r *Retry) Skip(endpoint string, at time.Time) *Record {
	record := r.End(endpoint, Failed, "skipped on request")
	record.Time = at
	return record
}

// Retries is the stream of retries. A retry is removed from the stream once its attempt has been recorded.
type Retries struct {
	js     jetstream.JetStream
	stream *store.Stream
}

// NewRetries returns a handle on the stream.
func NewRetries(js jetstream.JetStream) *Retries {
	return &Retries{js: js, stream: store.NewStream(js, streams.Retries)}
}

// Add stores an endpoint's retries. After an error, calling it again with the
// same ones stores each once.
func (q *Retries) Add(ctx context.Context, endpoint string, retries []*Retry) error {
	msgs := make([]*nats.Msg, len(retries))
	for i, r := range retries {
		text, err := store.Encode(r)
		if err != nil {
			return err
		}
		// The message id includes the due time, because an attempt that is repeated needs a new retry: the earlier
		// retry may already have been consumed, and the new one must not be dropped as its duplicate.
		id := fmt.Sprintf("%s.%d.%d.%d.%d.%s", endpoint, r.Sequence, r.Number, r.Due.UnixNano(), r.Queue.Milliseconds(), r.Delivery().Series)
		msgs[i] = &nats.Msg{Subject: streams.RetrySubject(endpoint, r.Queue), Header: nats.Header{jetstream.MsgIDHeader: {id}}, Data: text}
	}
	ctx, cancel := context.WithTimeout(ctx, 2*store.RequestTimeout)
	defer cancel()
	acks, err := streams.Append(ctx, q.js, msgs)
	if err != nil {
		return fmt.Errorf("write to %s: %w", streams.Retries, err)
	}
	for i, r := range retries {
		r.Place = acks[i].Sequence
	}
	return nil
}

// Remove deletes a retry by its Place. Use it for a retry that was not pulled from a consumer, and so cannot be
// acked.
func (q *Retries) Remove(ctx context.Context, r *Retry) error { return q.stream.Delete(ctx, r.Place) }

// Queues counts the retries in each queue, by endpoint.
func (q *Retries) Queues(ctx context.Context) (map[string]map[time.Duration]uint64, error) {
	subjects, err := q.stream.Subjects(ctx, streams.AllRetries)
	counts := map[string]map[time.Duration]uint64{}
	for subject, n := range subjects {
		if endpoint, wait, ok := streams.SplitRetrySubject(subject); ok {
			if counts[endpoint] == nil {
				counts[endpoint] = map[time.Duration]uint64{}
			}
			counts[endpoint][wait] = n
		}
	}
	return counts, err
}

// Any reports whether the endpoint has a retry that choose accepts.
func (q *Retries) Any(ctx context.Context, endpoint string, choose func(*Retry) bool) (bool, error) {
	// A retry that fails during the walk is stored again beyond the end of the walk, so a walk that finds nothing
	// is repeated once.
	for range 2 {
		for r, err := range q.All(ctx, endpoint) {
			if err != nil || choose(r) {
				return err == nil, err
			}
		}
	}
	return false, nil
}

// All yields the endpoint's retries that were waiting when the iteration began, and still are. It fetches them one
// by one, because a work queue stream does not allow a second consumer.
func (q *Retries) All(ctx context.Context, endpoint string) iter.Seq2[*Retry, error] {
	return func(yield func(*Retry, error) bool) {
		// A retry can move from the queue of its wait to NowQueue, and from either to BlockedQueue.
		// Reading them in that order misses none that moves meanwhile.
		for i, filter := range []string{streams.RetriesOf(endpoint), streams.RetrySubject(endpoint, NowQueue), streams.RetrySubject(endpoint, BlockedQueue)} {
			for r, err := range q.walk(ctx, filter) {
				if err == nil && i == 0 && (r.Queue == NowQueue || r.Queue == BlockedQueue) {
					continue
				}
				if !yield(r, err) || err != nil {
					return
				}
			}
		}
	}
}

// AskedFor is like All, but yields only the Manual retries. Another retry in NowQueue may never be sent, because
// skipping a delivery moves its retry there to be dropped.
func (q *Retries) AskedFor(ctx context.Context, endpoint string) iter.Seq2[*Retry, error] {
	return func(yield func(*Retry, error) bool) {
		// One that is InOrder can move from NowQueue to BlockedQueue.
		for _, queue := range []time.Duration{NowQueue, BlockedQueue} {
			for r, err := range q.walk(ctx, streams.RetrySubject(endpoint, queue)) {
				if err == nil && r.Cause != Manual {
					continue
				}
				if !yield(r, err) || err != nil {
					return
				}
			}
		}
	}
}

// End returns the Place of the latest retry that has been stored, of any endpoint.
func (q *Retries) End(ctx context.Context) (uint64, error) {
	info, err := q.stream.Info(ctx)
	if err != nil {
		return 0, err
	}
	return info.State.LastSeq, nil
}

// NextBlocked returns the endpoint's first retry in BlockedQueue after the given Place, or store.ErrNotFound.
func (q *Retries) NextBlocked(ctx context.Context, endpoint string, after uint64) (*Retry, error) {
	msg, err := q.stream.Next(ctx, streams.RetrySubject(endpoint, BlockedQueue), after+1)
	if err != nil {
		return nil, err
	}
	return DecodeRetry(msg)
}

// DecodeRetry returns the retry in a message of the stream.
func DecodeRetry(msg *store.Message) (*Retry, error) {
	r, err := store.Decode[*Retry](msg.Data)
	if err != nil {
		return nil, err
	}
	_, r.Queue, _ = streams.SplitRetrySubject(msg.Subject)
	r.Place = msg.Sequence
	return r, nil
}

func (q *Retries) walk(ctx context.Context, filter string) iter.Seq2[*Retry, error] {
	return func(yield func(*Retry, error) bool) {
		for msg, err := range q.stream.Walk(ctx, filter) {
			var r *Retry
			if err == nil {
				r, err = DecodeRetry(msg)
			}
			if !yield(r, err) || err != nil {
				return
			}
		}
	}
}
