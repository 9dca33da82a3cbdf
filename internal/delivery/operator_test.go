package delivery_test

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
)

// This file is what a test does as a ledger or as an operator, through the code that the API uses.

const tenant = "acme"

var everything = operations.Scope{}

func (w *world) spec(members string) *client.EndpointSpec {
	var spec client.EndpointSpec
	require.NoError(w.t, json.Unmarshal([]byte("{"+members+"}"), &spec))
	return &spec
}

// create makes an endpoint from members of the API's JSON, such as `"ordered":true`.
func (w *world) create(members string) string { return w.createFor(tenant, members) }

func (w *world) createFor(owner, members string) string {
	spec := w.spec(members)
	if spec.URL == nil {
		spec.URL = new("https://receiver.example/" + owner)
	}
	created, err := w.endpoints.Create(w.ctx, owner, spec, "")
	require.NoError(w.t, err)
	return created.ID
}

func (w *world) patch(id, members string) {
	_, err := w.endpoints.Update(w.ctx, tenant, id, w.spec(members))
	require.NoError(w.t, err)
}

// publish stores one event of the type a.b for each item of data, and returns the sequence of the last.
func (w *world) publish(data ...string) uint64 { return w.publishAs(tenant, "a.b", data...) }

func (w *world) publishAs(owner, eventType string, data ...string) uint64 {
	events := make([]event.Event, len(data))
	for i := range events {
		w.published++
		events[i] = event.Event{Source: "test", ID: fmt.Sprint(w.published), Type: eventType, Data: []byte(data[i])}
	}
	pub, err := publisher.New(w.js.Conn(), publisher.Config{Tenant: owner})
	require.NoError(w.t, err)
	receipts, err := pub.PublishBatch(w.ctx, events)
	require.NoError(w.t, err)
	return receipts[len(receipts)-1].Sequence
}

// eventually polls until done, and fails the test after a limit in simulated time.
func (w *world) eventually(limit time.Duration, what string, done func() bool) {
	w.t.Helper()
	for deadline := time.Now().Add(limit); !done(); time.Sleep(max(min(limit/100, time.Second), 10*time.Millisecond)) {
		require.False(w.t, time.Now().After(deadline), "waited %s for %s", limit, what)
	}
}

// await returns the requests once there are at least n, which must be within the limit.
func (w *world) await(limit time.Duration, n int) []request {
	w.t.Helper()
	w.eventually(limit, fmt.Sprint(n, " requests"), func() bool { return len(w.receiver.all()) >= n })
	return w.receiver.all()
}

func (w *world) records(id string) (records []*attempt.Record) {
	for record, err := range attempt.NewLog(w.js).Scan(w.ctx, id, 1) {
		require.NoError(w.t, err)
		records = append(records, record)
	}
	return records
}

func (w *world) status(id string) operations.EndpointStatus {
	status, err := w.ops.Status(w.ctx, everything, id)
	require.NoError(w.t, err)
	return status.Endpoints[0]
}

// figures are an audit's.
type figures struct{ owed, delivered, waiting, failed, expired, unaccounted uint64 }

func (w *world) audit(id string) figures {
	report, err := w.ops.Audit(w.ctx, everything, id, operations.Span{})
	require.NoError(w.t, err)
	return figuresOf(report.Endpoints[0])
}

func figuresOf(a audit.Account) figures {
	return figures{owed: a.Owed, delivered: a.Delivered, waiting: a.Waiting, failed: a.Failed, expired: a.Expired, unaccounted: a.Unaccounted}
}

func (w *world) replay(request operations.ReplayRequest) operations.Replay {
	job, err := w.ops.StartReplay(w.ctx, everything, &request)
	require.NoError(w.t, err)
	return job
}

func (w *world) replayFrom(id string, from uint64) operations.Replay {
	return w.replay(operations.ReplayRequest{Endpoint: id, Span: operations.Span{From: from}})
}

func (w *world) progress(job operations.Replay) operations.Replay {
	now, err := w.ops.Replay(w.ctx, everything, job.ID)
	require.NoError(w.t, err)
	return now
}

func (w *world) cancel(job operations.Replay) {
	_, err := w.ops.CancelReplay(w.ctx, everything, job.ID)
	require.NoError(w.t, err)
}

func (w *world) retryFailed(id string) uint64 {
	queued, err := w.ops.RetryFailed(w.ctx, everything, &operations.RetryRequest{Endpoint: id})
	require.NoError(w.t, err)
	return queued.Count
}

func (w *world) retryNow(id string) uint64 {
	queued, err := w.ops.RetryNow(w.ctx, everything, id)
	require.NoError(w.t, err)
	return queued.Count
}

func (w *world) skip(id string, sequence uint64) operations.Detail {
	skipped, err := w.ops.Skip(w.ctx, everything, id, sequence)
	require.NoError(w.t, err)
	return skipped
}

func (w *world) storedRetries(id string) (n uint64) {
	queues, err := attempt.NewRetries(w.js).Queues(w.ctx)
	require.NoError(w.t, err)
	for _, count := range queues[id] {
		n += count
	}
	return n
}

type streamConfig = jetstream.StreamConfig

func (w *world) changeStream(name string, change func(*streamConfig)) {
	stream, err := w.js.Stream(w.ctx, name)
	require.NoError(w.t, err)
	config := stream.CachedInfo().Config
	change(&config)
	_, err = w.js.UpdateStream(w.ctx, config)
	require.NoError(w.t, err)
}
