package alerts

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/lease"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// noticesPerRound bounds the reading between two rounds of sending.
	noticesPerRound = 200
	// checkpointInterval is how often the checkpoint is stored while the log grows without a notice.
	checkpointInterval = time.Minute
)

var errLogWentBack = errors.New("the log has lost its newest events")

// A term is one process's time as the holder of the lease. Nothing else writes the queues meanwhile, so it reads them
// once, and stores each change before it goes on.
type term struct {
	*Mailer
	lease      *lease.Lease
	queueStore *store.Bucket[queue]
	limitStore *store.Bucket[allowance]

	queues     map[string]*queue
	allowances allowances
	// through is how far the log has been read. saved is the checkpoint in NATS, which was written at savedAt.
	through, saved store.Ref
	savedAt        time.Time
	outage         outage
}

func (m *Mailer) load(ctx context.Context, held *lease.Lease) (*term, error) {
	t := &term{
		Mailer: m, lease: held, queueStore: section[queue](m.JetStream), limitStore: section[allowance](m.JetStream),
		queues: map[string]*queue{}, allowances: allowances{},
	}
	stored, _, err := m.heads.Get(ctx, headKey)
	if stored.Off || errors.Is(err, store.ErrNotFound) {
		stored, err = t.startAfresh(ctx)
	}
	if err != nil {
		return nil, err
	}
	next, err := m.events.ResumeAfter(ctx, stored.Through)
	if err != nil {
		return nil, err
	}
	t.through, t.saved = store.Ref{Sequence: next - 1, Stored: stored.Through.Stored}, stored.Through
	t.outage = outage{problem: stored.Status.Problem, since: stored.Status.FailingSince}
	for q, err := range t.queueStore.Below(ctx, queuesKey) {
		if err != nil {
			return nil, err
		}
		t.queues[q.Endpoint] = &q
	}
	for a, err := range t.limitStore.Below(ctx, allowancesKey) {
		if err != nil {
			return nil, err
		}
		t.allowances[a.Key] = a.Full
	}
	return t, nil
}

// startAfresh is for mail that has just been turned on. What was waiting when it was turned off may no longer be true.
func (t *term) startAfresh(ctx context.Context) (head, error) {
	next, err := t.events.FirstAfter(ctx, t.started)
	if err != nil {
		return head{}, err
	}
	if err := t.queueStore.Forget(ctx, queuesKey); err != nil {
		return head{}, err
	}
	fresh := head{Through: store.NewRef(next-1, t.started)}
	return fresh, save(ctx, t, t.heads, headKey, fresh)
}

// save stores a record, and repeats the write until it succeeds or ctx ends. So a fault of NATS never repeats a mail.
func save[T any](ctx context.Context, t *term, bucket *store.Bucket[T], key string, record T) error {
	return backoff.Until(ctx, t.fault, func() error {
		_, revision, err := bucket.Get(ctx, key)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
		// The lease is checked after the read, so a write by its next holder makes this one fail.
		if err := t.lease.Check(); err != nil {
			return err
		}
		_, err = bucket.Put(ctx, key, record, revision)
		return err
	})
}

func (t *term) saveQueue(ctx context.Context, q *queue) error {
	return save(ctx, t, t.queueStore, queuesKey+"."+q.Endpoint, *q)
}

// takeNotices adds the log's new notices to the queues.
func (t *term) takeNotices(ctx context.Context) error {
	info, err := t.events.Info(ctx)
	if err != nil {
		return err
	}
	end := store.NewRef(info.State.LastSeq, info.State.LastTime)
	if end.Sequence < t.through.Sequence {
		return errLogWentBack
	}
	for n := 0; n < noticesPerRound && t.through.Sequence < end.Sequence; n++ {
		msg, err := t.events.Next(ctx, streams.EventSubject(event.SystemTenant, "endpoint.*"), t.through.Sequence+1)
		if errors.Is(err, store.ErrNotFound) {
			t.through = end
			return nil
		}
		if err == nil {
			err = t.take(ctx, msg)
		}
		if err != nil {
			return fmt.Errorf("read the notices: %w", err)
		}
		t.through, t.savedAt = store.RefOf(msg), time.Time{}
	}
	return nil
}

func (t *term) take(ctx context.Context, msg *store.Message) error {
	id, c, ok := readNotice(msg)
	if !ok {
		return nil
	}
	all, err := t.Registry.Since(ctx, time.Now())
	if err != nil {
		return err
	}
	e := all.Records[id]
	if e == nil || len(e.AlertEmails) == 0 {
		return nil
	}
	q := t.queues[id]
	if q == nil {
		q = &queue{Endpoint: id}
		t.queues[id] = q
	}
	if q.Through.Covers(store.RefOf(msg)) {
		return nil
	}
	q.Through = store.RefOf(msg)
	q.add(c, e.AlertEmails)
	return t.saveQueue(ctx, q)
}

// readNotice returns false for a message that is not one of Ledgerhook's notices about a change of state.
func readNotice(msg *store.Message) (id string, c change, ok bool) {
	entry, err := eventlog.Read(msg)
	if err != nil || entry.Event.Source != endpoint.NoticeSource {
		return "", change{}, false
	}
	var data endpoint.NoticeData
	state := endpoint.State(strings.TrimPrefix(entry.Event.Type, "endpoint."))
	ok = json.Unmarshal(entry.Event.Data, &data) == nil &&
		slices.Contains([]endpoint.State{endpoint.Failing, endpoint.Disabled, endpoint.Recovered}, state)
	return data.Endpoint, change{ID: entry.Event.ID, State: state, Reason: safeText(data.Reason, maxReason), Time: entry.Time()}, ok
}

// report stores the status if it has changed, and the checkpoint if it is due.
func (t *term) report(ctx context.Context) error {
	status := t.currentStatus()
	isSame := reflect.DeepEqual(t.status.Swap(&status), &status)
	stored, _, err := t.heads.Get(ctx, headKey)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		t.status.Store(nil) // so that the next round stores it
		return err
	}
	// A replica without a mail server may have marked mail as off, which it is not.
	isIntact := err == nil && !stored.Off
	if isSame && isIntact && (t.through == t.saved || time.Since(t.savedAt) < checkpointInterval) {
		return nil
	}
	t.saved, t.savedAt = t.through, time.Now()
	return save(ctx, t, t.heads, headKey, head{Through: t.through, Status: status})
}

// tidy removes the records that are no longer needed.
func (t *term) tidy(ctx context.Context) error {
	for id, q := range t.queues {
		// Until the checkpoint has passed a queue's notices, the queue is what keeps them from being taken again.
		if len(q.Alerts) == 0 && t.saved.Sequence >= q.Through.Sequence && t.lease.Check() == nil {
			if err := t.queueStore.Forget(ctx, queuesKey+"."+id); err != nil {
				return err
			}
			delete(t.queues, id)
		}
	}
	for key, full := range t.allowances {
		if full.Before(time.Now()) && t.lease.Check() == nil {
			if err := t.limitStore.Forget(ctx, allowancesKey+"."+key); err != nil {
				return err
			}
			delete(t.allowances, key)
		}
	}
	return nil
}
