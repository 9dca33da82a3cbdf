package audit_test

import (
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// books are the streams of one endpoint, which a test writes as its sender would.
type books struct {
	t        *testing.T
	js       jetstream.JetStream
	registry *endpoint.Registry
	id       string
	// events has the first attempt of each event, by its sequence.
	events map[uint64]attempt.Retry
}

// newBooks returns an endpoint of the tenant "a" that is owed a number of events.
func newBooks(t *testing.T, events int) books {
	t.Helper()
	js := testbed.Streams(t, streams.Settings{})
	b := books{t: t, js: js, registry: endpoint.NewRegistry(js), events: map[uint64]attempt.Retry{}}.withEndpoint("ep", "a")
	for range events {
		b.publish("a", "paid", "1")
	}
	return b
}

// withEndpoint returns the books of a new endpoint on the same log.
func (b books) withEndpoint(id, tenant string, types ...string) books {
	e := &endpoint.Endpoint{ID: id, Kind: endpoint.Webhook, Tenant: tenant}
	if tenant == "" {
		e.Kind = endpoint.Global
	}
	require.NoError(b.t, b.registry.Create(b.t.Context(), e, endpoint.Creation{Subscription: endpoint.Subscription{Active: true, Events: types}, Backlog: true}))
	b.id = id
	return b
}

func (b books) publish(tenant, eventType, data string) *store.Message {
	ack, err := b.js.Publish(b.t.Context(), streams.EventSubject(tenant, eventType),
		fmt.Appendf(nil, `{"specversion":"1.0","source":"test","id":"1","type":%q,"data":%s}`, eventType, data))
	require.NoError(b.t, err)
	msg, err := store.NewStream(b.js, streams.Log).Get(b.t.Context(), ack.Sequence)
	require.NoError(b.t, err)
	b.events[msg.Sequence] = attempt.Retry{Sequence: msg.Sequence, Stored: msg.Time.UnixNano(), Tenant: tenant, Type: eventType, Number: 1}
	return msg
}

func ofReplay(r *attempt.Record) { r.Cause, r.Replay = attempt.Replay, "rpl_1" }

func (b books) record(sequence uint64, state attempt.State, changes ...func(*attempt.Record)) {
	r := new(b.events[sequence]).End(b.id, state, "")
	r.Number = 1
	for _, change := range changes {
		change(r)
	}
	_, err := attempt.NewLog(b.js).Append(b.t.Context(), []*attempt.Record{r})
	require.NoError(b.t, err)
}

func (b books) retry(sequence uint64, queue time.Duration, changes ...func(*attempt.Retry)) {
	r := new(b.events[sequence])
	r.Queue, r.Due = queue, time.Now()
	for _, change := range changes {
		change(r)
	}
	require.NoError(b.t, attempt.NewRetries(b.js).Add(b.t.Context(), b.id, []*attempt.Retry{r}))
}

// pass says that every first attempt up to the sequence has left the consumer.
func (b books) pass(sequence uint64) {
	require.NoError(b.t, b.registry.Advance(b.t.Context(), b.id, endpoint.Position{Floor: sequence}))
}

func (b books) skip(sequence uint64) {
	_, err := b.registry.Update(b.t.Context(), b.id, func(e *endpoint.Endpoint) error {
		e.Skips = append(e.Skips, endpoint.Skip{Sequence: sequence, Stored: b.events[sequence].Stored, Time: time.Now()})
		return nil
	})
	require.NoError(b.t, err)
	b.record(sequence, attempt.Failed, func(r *attempt.Record) { r.Number = 0 })
}

// removeBelow does what retention does.
func (b books) removeBelow(sequence uint64) {
	log, err := b.js.Stream(b.t.Context(), streams.Log)
	require.NoError(b.t, err)
	config := log.CachedInfo().Config
	config.MaxMsgs, config.Discard = int64(len(b.events))-int64(sequence)+1, jetstream.DiscardOld
	_, err = b.js.UpdateStream(b.t.Context(), config)
	require.NoError(b.t, err)
}

// auditor returns the Auditor of a process that has just started.
func (b books) auditor() *audit.Auditor {
	log := slog.New(slog.DiscardHandler)
	return audit.New(b.js, b.registry, damage.NewWatcher(b.js, nil, log), log)
}

func (b books) wholeLog() audit.Span {
	return audit.Span{Range: audit.Range{From: 1, To: uint64(len(b.events))}}
}

func (b books) report(span audit.Span) audit.Report {
	report, err := b.auditor().Run(b.t.Context(), span, func(e *endpoint.Endpoint) bool { return e.ID == b.id })
	require.NoError(b.t, err)
	require.Len(b.t, report.Endpoints, 1)
	return report
}

// columns are the figures of an Account.
type columns struct{ owed, delivered, filtered, waiting, failed, expired, unaccounted uint64 }

func columnsOf(a audit.Account) columns {
	return columns{owed: a.Owed, delivered: a.Delivered, filtered: a.Filtered, waiting: a.Waiting, failed: a.Failed, expired: a.Expired, unaccounted: a.Unaccounted}
}

func (b books) columns() columns { return columnsOf(b.report(b.wholeLog()).Endpoints[0]) }

func (b books) selected(onlyMissing bool) []uint64 {
	e, err := b.registry.Get(b.t.Context(), b.id)
	require.NoError(b.t, err)
	set, err := b.auditor().Select(b.t.Context(), e, b.wholeLog(), onlyMissing, e.Owes)
	require.NoError(b.t, err)
	return set.ToArray()
}
