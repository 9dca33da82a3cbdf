package delivery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// failureNoticeInterval is the least time between two delivery.failed notices about one endpoint.
	failureNoticeInterval = time.Minute
	failurePollInterval   = time.Second
)

// A failureCheckpoint says which of an endpoint's failed deliveries have been counted in a notice.
type failureCheckpoint struct {
	// Through is the last message of the attempt log that has been counted.
	Through store.Ref `json:"through"`
	// Pending is a count that may not have been published yet. It is stored in the same write that moves Through, so
	// a crash cannot lose it, and every replica publishes the same event for it.
	Pending *endpoint.FailureData `json:"pending,omitzero"`
	// Published is when the previous notice was known to be in the log.
	Published time.Time `json:"published,omitzero"`
}

// A failureCounter publishes delivery.failed. It counts from the attempt log, so it sees the failures of every
// replica, and costs a delivery nothing. Every replica runs one, and conditional writes decide whose count is used.
type failureCounter struct {
	registry    *endpoint.Registry
	publisher   *publisher.Publisher
	attempts    *store.Stream
	checkpoints *store.Bucket[failureCheckpoint]
	log         *slog.Logger
	kind        endpoint.Kind

	// origin is the checkpoint of an endpoint that has none of its own. It is nil until it has been read.
	origin *store.Ref
	// seen is the latest message of failures that has been put in due.
	seen store.Ref
	// due has the endpoints that may have failures to announce, and when to look at each.
	due map[string]time.Time
}

func newFailureCounter(deps Dependencies, kind endpoint.Kind, pub *publisher.Publisher) *failureCounter {
	return &failureCounter{
		registry: deps.Registry, publisher: pub, log: deps.Log, kind: kind, due: map[string]time.Time{},
		attempts:    store.NewStream(deps.JetStream, streams.Attempts),
		checkpoints: store.NewBucket[failureCheckpoint](deps.JetStream, streams.Positions),
	}
}

func failedSubject(id string) string { return streams.AttemptSubject(id, string(attempt.Failed)) }

func (c *failureCounter) run(ctx context.Context) {
	started := time.Now()
	fault := backoff.NewFault(c.log, "publish "+endpoint.DeliveryFailed)
	for more := true; more; more = backoff.Sleep(ctx, failurePollInterval) {
		err := c.loadOrigin(ctx, started)
		if err == nil {
			err = errors.Join(c.findFailures(ctx), c.announceDue(ctx))
		}
		// The engine reports an outage of NATS.
		if ctx.Err() == nil && c.attempts.IsConnected() {
			fault.Report(err)
		}
	}
}

// loadOrigin reads where counting began, and stores it on the first start. So an upgrade announces no old failures.
func (c *failureCounter) loadOrigin(ctx context.Context, started time.Time) error {
	const key = endpoint.GlobalID + ".failures_origin" // no endpoint can take this id, and its keys are never removed
	if c.origin != nil {
		return nil
	}
	return store.Contend(ctx, func() error {
		origin, revision, err := c.checkpoints.Get(ctx, key)
		if errors.Is(err, store.ErrNotFound) {
			var next uint64
			next, err = c.attempts.FirstAfter(ctx, started.Add(-time.Nanosecond))
			if err != nil {
				return err
			}
			origin.Through = store.NewRef(next-1, started)
			_, err = c.checkpoints.Put(ctx, key, origin, revision)
		}
		if err == nil {
			c.origin = &origin.Through
		}
		return err
	})
}

// findFailures adds to c.due each endpoint that has had a failed delivery since the last call.
func (c *failureCounter) findFailures(ctx context.Context) error {
	latest, err := c.attempts.Last(ctx, failedSubject("*"))
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	if err != nil || store.RefOf(latest) == c.seen {
		return err
	}
	note := func(subject string) {
		tokens := strings.Split(subject, ".")
		id := tokens[len(tokens)-2]
		if _, known := c.due[id]; !known {
			c.due[id] = time.Time{}
		}
	}
	if c.seen.Sequence == 0 || latest.Sequence <= c.seen.Sequence {
		// After a start, or if the stream has gone back, any endpoint that has a failure on record may be due.
		subjects, err := c.attempts.Subjects(ctx, failedSubject("*"))
		if err != nil {
			return err
		}
		for subject := range subjects {
			note(subject)
		}
	} else {
		for msg, err := range c.attempts.Headers().Scan(ctx, failedSubject("*"), c.seen.Sequence+1) {
			if err != nil {
				return err
			}
			note(msg.Subject)
		}
	}
	c.seen = store.RefOf(latest)
	return nil
}

func (c *failureCounter) announceDue(ctx context.Context) error {
	if len(c.due) == 0 {
		return nil
	}
	all, err := c.registry.Since(ctx, time.Now())
	if err != nil {
		return err
	}
	for id, at := range c.due {
		e := all.Records[id]
		if e == nil || e.Kind != c.kind {
			delete(c.due, id)
			continue
		}
		if time.Now().Before(at) {
			continue
		}
		again, err := c.announce(ctx, e)
		switch {
		case errors.Is(err, store.ErrConflict):
			// Another replica is at work. The next poll finishes for it if it has crashed.
		case err != nil:
			c.due[id] = time.Now().Add(5 * time.Second) // so that the other endpoints get their turn
			return fmt.Errorf("announce the failed deliveries of %s: %w", id, err)
		case again.IsZero():
			delete(c.due, id)
		default:
			c.due[id] = again
		}
	}
	return nil
}

// announce publishes a notice if one is due. It returns when to look again, or the zero time if nothing is left.
func (c *failureCounter) announce(ctx context.Context, e *endpoint.Endpoint) (again time.Time, err error) {
	key := e.ID + ".failures"
	checkpoint, revision, err := c.checkpoints.Get(ctx, key)
	if errors.Is(err, store.ErrNotFound) {
		checkpoint.Through, err = *c.origin, nil
	}
	if err != nil {
		return again, err
	}
	if checkpoint.Pending == nil {
		next := checkpoint.Published.Add(failureNoticeInterval)
		if time.Now().Before(next) {
			return next, nil
		}
		counted := checkpoint.Through
		checkpoint.Pending, checkpoint.Through, err = c.count(ctx, e, counted)
		if err != nil || checkpoint.Through == counted {
			return again, err
		}
		revision, err = c.checkpoints.Put(ctx, key, checkpoint, revision)
		if err != nil || checkpoint.Pending == nil {
			return again, err
		}
	}
	id := fmt.Sprintf("%s:failed:%d:%d", e.ID, checkpoint.Through.Sequence, checkpoint.Through.Stored)
	notice, err := event.New(endpoint.NoticeSource, id, endpoint.DeliveryFailed, checkpoint.Pending)
	if err != nil {
		return again, err
	}
	if _, err := c.publisher.Publish(ctx, notice); err != nil {
		return again, err
	}
	checkpoint.Pending, checkpoint.Published = nil, time.Now().UTC()
	_, err = c.checkpoints.Put(ctx, key, checkpoint, revision)
	return checkpoint.Published.Add(failureNoticeInterval), err
}

// count sums up the endpoint's failures after a message of the attempt log. Its data is nil if there are none.
func (c *failureCounter) count(ctx context.Context, e *endpoint.Endpoint, after store.Ref) (data *endpoint.FailureData, through store.Ref, err error) {
	latest, err := c.attempts.Last(ctx, failedSubject(e.ID))
	if errors.Is(err, store.ErrNotFound) {
		return nil, after, nil
	}
	if err != nil || after.Covers(store.RefOf(latest)) {
		return nil, after, err
	}
	from, err := c.attempts.ResumeAfter(ctx, after)
	if err != nil {
		return nil, after, err
	}
	through = after
	for msg, err := range c.attempts.Scan(ctx, failedSubject(e.ID), from) {
		if err != nil {
			return nil, after, err
		}
		records, err := attempt.Decode(msg)
		if err != nil {
			return nil, after, err
		}
		through = store.RefOf(msg)
		for _, record := range records {
			if ranOutOfAttempts(e, record) {
				data = addFailure(data, e, record)
			}
		}
	}
	return data, through, nil
}

// ranOutOfAttempts reports whether a record in the state Failed counts towards a notice. A manual retry repeats a
// delivery that has been counted, and a check is not a delivery. An event of the tenant system is itself a notice, so
// counting it could make notices follow one another for ever.
func ranOutOfAttempts(e *endpoint.Endpoint, record *attempt.Record) bool {
	if e.Reused && record.Time.Before(e.Created) {
		return false
	}
	return record.Tenant != event.SystemTenant && (record.Cause == "" || record.Cause == attempt.Replay)
}

func addFailure(data *endpoint.FailureData, e *endpoint.Endpoint, record *attempt.Record) *endpoint.FailureData {
	at := record.Time.UTC()
	if data == nil {
		data = &endpoint.FailureData{NoticeData: endpoint.NoticeData{Endpoint: e.ID, Kind: e.Kind, Tenant: e.Tenant}, First: at}
	}
	data.Count++
	if at.Before(data.First) {
		data.First = at
	}
	if !at.Before(data.Last) {
		data.Last, data.Sequence, data.WebhookID, data.Type = at, record.Sequence, record.WebhookID, record.Type
		data.Reason = cmp.Or(record.Error, fmt.Sprint("HTTP ", record.Status))
	}
	return data
}
