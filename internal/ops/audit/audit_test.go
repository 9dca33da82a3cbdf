package audit_test

import (
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/metric/noop"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestEachOwedEventIsInOneColumnAndTheUnaccountedAreNamed(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 10)
	b.record(1, attempt.Waiting)
	b.record(1, attempt.Delivered)
	b.record(2, attempt.Waiting) // and its retry is lost
	b.record(3, attempt.Failed)
	b.record(4, attempt.Expired)
	b.retry(5, time.Minute)
	b.retry(6, attempt.BlockedQueue)
	b.pass(9)

	report := b.report(b.wholeLog())
	assert.Equal(t, columns{owed: 10, delivered: 1, waiting: 3, failed: 1, expired: 1, unaccounted: 4}, columnsOf(report.Endpoints[0]))
	assert.Equal(t, "2, 7-9", report.Endpoints[0].UnaccountedSequences.String())
	assert.Equal(t, "4", report.Endpoints[0].ExpiredSequences.String())
	assert.Equal(t, "Of 10 owed from sequence 1 to 10: 1 delivered, 3 waiting, 1 failed, 1 expired, 4 unaccounted for.", report.Summary())
}

func TestAnAckIsNoProofOfDelivery(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 3)
	info, _, err := b.registry.Consumer(t.Context(), b.id)
	require.NoError(t, err)
	consumer, err := b.js.Consumer(t.Context(), streams.Log, info.Name)
	require.NoError(t, err)
	first, err := consumer.Next()
	require.NoError(t, err)
	_, err = consumer.Next()
	require.NoError(t, err)
	assert.Equal(t, columns{owed: 3, waiting: 3}, b.columns())
	require.NoError(t, first.DoubleAck(t.Context()))
	assert.Equal(t, columns{owed: 3, waiting: 2, unaccounted: 1}, b.columns())
}

func TestAReplaysFailureDoesNotEndADeliveryWhoseFirstAttemptIsToCome(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 1)
	b.record(1, attempt.Failed, ofReplay)
	assert.Equal(t, columns{owed: 1, waiting: 1}, b.columns())
	assert.Empty(t, b.selected(true))
	b.pass(1)
	assert.Equal(t, columns{owed: 1, failed: 1}, b.columns())
}

func TestAReplayOfMissingEventsThatFailsEndsTheDelivery(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 1)
	b.record(1, attempt.Failed, ofReplay, func(r *attempt.Record) { r.OnlyMissing = true })
	assert.Equal(t, columns{owed: 1, failed: 1}, b.columns())
}

func TestASkippedDeliveryIsFailedWhereverItWasWaiting(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 2)
	b.retry(1, time.Hour)
	b.pass(1)
	b.skip(1)
	b.skip(2)
	assert.Equal(t, columns{owed: 2, failed: 2}, b.columns())
	assert.Equal(t, []uint64{1, 2}, b.selected(true))

	b.retry(1, attempt.NowQueue, func(r *attempt.Retry) { r.Cause = attempt.Manual })
	assert.Equal(t, columns{owed: 2, waiting: 1, failed: 1}, b.columns(), "a skip does not apply to a manual retry")
}

func TestEachEndpointIsOwedOnlyItsTenantAndTypes(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 1)
	held, global := b.withEndpoint("held", "a", "held"), b.withEndpoint(endpoint.GlobalID, "")
	b.publish("a", "held", "1")
	b.publish("b", "held", "1")
	held.record(1, attempt.Delivered, ofReplay)
	held.record(2, attempt.Delivered)
	b.pass(3)
	global.pass(1)

	report, err := b.auditor().Run(t.Context(), b.wholeLog(), func(*endpoint.Endpoint) bool { return true })
	require.NoError(t, err)
	require.Len(t, report.Endpoints, 3)
	assert.Equal(t, columns{owed: 2, unaccounted: 2}, columnsOf(report.Endpoints[0]))
	assert.Equal(t, columns{owed: 1, delivered: 1}, columnsOf(report.Endpoints[1]))
	assert.Equal(t, columns{owed: 3, waiting: 2, unaccounted: 1}, columnsOf(report.Endpoints[2]))
	assert.EqualValues(t, 3, report.Unaccounted)
}

func TestWhatRetentionRemovedBeforeItWasDeliveredIsExpired(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 4)
	global := b.withEndpoint(endpoint.GlobalID, "")
	b.record(1, attempt.Delivered)
	b.record(2, attempt.Waiting)
	b.retry(2, time.Hour)
	b.pass(3)
	b.record(3, attempt.Failed)
	b.removeBelow(4)
	assert.Equal(t, columns{owed: 4, delivered: 1, waiting: 1, failed: 1, expired: 1}, b.columns())
	assert.Equal(t, columns{owed: 4, waiting: 1, expired: 3}, global.columns(), "the global webhook was owed them, although it has no record")
}

func TestARecordOfAnEarlierEventAtTheSameSequenceCountsForNothing(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 2)
	b.record(1, attempt.Delivered, func(r *attempt.Record) { r.Stored -= int64(time.Minute) })
	b.retry(2, time.Hour, func(r *attempt.Retry) { r.Stored -= int64(time.Minute) })
	b.pass(2)
	assert.Equal(t, columns{owed: 2, unaccounted: 2}, b.columns())
	assert.Equal(t, []uint64{1, 2}, b.selected(true))
}

func TestAMessageThatWasSetAsideIsOwedOnlyIfItCanBeRead(t *testing.T) {
	t.Parallel()
	b := newBooks(t, 0)
	aside, err := eventlog.NewAside(b.js, slog.New(slog.DiscardHandler), noop.Meter{})
	require.NoError(t, err)
	for _, data := range []string{"{", "1"} {
		require.NoError(t, aside.Add(t.Context(), eventlog.NewSetAside(eventlog.Unreadable, b.publish("a", "paid", data), assert.AnError)))
	}
	assert.Equal(t, columns{owed: 1, waiting: 1}, b.columns())
	assert.Equal(t, []uint64{2}, b.selected(false))
}

func TestTheColumnsAndTheMissingEventsAgreeWithJudgingEachEventAlone(t *testing.T) {
	t.Parallel()
	const events = 6
	log, endpoints := newBooks(t, events), 0
	rapid.Check(t, func(r *rapid.T) {
		endpoints++
		b := log.withEndpoint(fmt.Sprint("ep", endpoints), "a")
		floor, from := rapid.Uint64Range(0, events).Draw(r, "floor"), rapid.Uint64Range(1, events).Draw(r, "from")
		to := rapid.Uint64Range(from, events).Draw(r, "to")
		b.pass(floor)
		var want columns
		missing := []uint64{}
		for sequence := uint64(1); sequence <= events; sequence++ {
			has := map[attempt.State]bool{}
			for _, state := range rapid.SliceOfN(rapid.SampledFrom(attempt.States()), 0, 2).Draw(r, "records") {
				b.record(sequence, state)
				has[state] = true
				// Of Failed and Filtered, the later record counts.
				has[attempt.Failed] = has[attempt.Failed] && state != attempt.Filtered
				has[attempt.Filtered] = has[attempt.Filtered] && state != attempt.Failed
			}
			queued := rapid.IntRange(0, 3).Draw(r, "retry") == 3
			if queued {
				b.retry(sequence, rapid.SampledFrom([]time.Duration{attempt.NowQueue, time.Minute, attempt.BlockedQueue}).Draw(r, "queue"))
			}
			if !has[attempt.Delivered] && !has[attempt.Filtered] && !queued && (has[attempt.Failed] || sequence <= floor) {
				missing = append(missing, sequence)
			}
			if sequence >= from && sequence <= to {
				want.add(has, queued, sequence > floor)
			}
		}
		got := columnsOf(b.report(audit.Span{Range: audit.Range{From: from, To: to}}).Endpoints[0])
		require.Equal(r, got.owed, got.delivered+got.filtered+got.waiting+got.failed+got.expired+got.unaccounted)
		require.Equal(r, want, got)
		require.Equal(r, missing, b.selected(true))
	})
}

// add counts one event, given the states of its records.
func (c *columns) add(has map[attempt.State]bool, queued, onConsumer bool) {
	c.owed++
	switch {
	case has[attempt.Delivered]:
		c.delivered++
	case queued:
		c.waiting++
	case has[attempt.Failed]:
		c.failed++
	case has[attempt.Filtered]:
		c.filtered++
	case has[attempt.Expired]:
		c.expired++
	case onConsumer:
		c.waiting++
	default:
		c.unaccounted++
	}
}
