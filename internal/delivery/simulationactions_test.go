package delivery_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

func (s *simulation) publishSome(*modelEndpoint) {
	for range 1 + s.random.IntN(8) {
		e := modelEvent{tenant: pick(s, []string{tenant, tenant, tenant, "other"}), eventType: pick(s, eventTypes), from: s.random.IntN(6), to: s.random.IntN(6)}
		data := fmt.Sprintf(`{"from":%d,"to":%d,"note":%q}`, e.from, e.to, pick(s, append(slices.Repeat([]string{"fine"}, 14), "poison")))
		s.model.published(s.publishAs(e.tenant, e.eventType, data), e)
	}
}

func (o order) members() string {
	switch o {
	case unordered:
		return `"ordered":false,"order_by":[]`
	case totalOrder:
		return `"ordered":true`
	default:
		return `"order_by":["data.` + strings.ReplaceAll(string(o), " ", `","data.`) + `"]`
	}
}

func eventsMember(events []string) string {
	if len(events) == 0 {
		return `"events":[]`
	}
	return `"events":["` + strings.Join(events, `","`) + `"]`
}

func (s *simulation) createEndpoint() {
	if len(s.model.live()) == 3 {
		return
	}
	name := fmt.Sprint("https://receiver.example/", len(s.model.endpoints), "/")
	first := terms{url: name + "0", events: pick(s, subscriptions), order: pick(s, orders)}
	id := s.create(fmt.Sprintf(`"url":%q,%s,%s`, first.url, eventsMember(first.events), first.order.members()))
	var err error
	first.secret, err = s.endpoints.Secret(s.ctx, tenant, id)
	require.NoError(s.t, err)
	s.note("created %s: %v", id, first)
	s.model.endpoints = append(s.model.endpoints, newModelEndpoint(id, name, first))
}

// change makes a call that changes an endpoint's terms. While it is under way, requests may follow the old terms or the new.
func (s *simulation) change(e *modelEndpoint, edit func(*terms), call func()) {
	next := e.current()
	edit(&next)
	s.note("changing %s to %v", e.id, next)
	next.from = s.receiver.tick()
	call()
	e.history[len(e.history)-1].until = s.receiver.tick()
	e.history = append(e.history, next)
}

// patch sends the request again if it fails, as a client does after a 503. Without faults it must not fail.
func (s *simulation) patch(id, members string) {
	if _, err := s.endpoints.Update(s.ctx, tenant, id, s.spec(members)); err != nil {
		require.True(s.t, s.withFaults, err)
		time.Sleep(time.Second)
		s.world.patch(id, members)
	}
}

func (s *simulation) pauseOrResume(e *modelEndpoint) {
	pause := !e.current().paused
	s.change(e, func(t *terms) { t.paused = pause }, func() { s.patch(e.id, fmt.Sprintf(`"active":%t`, !pause)) })
}

// resume also ends a disabling.
func (s *simulation) resume(e *modelEndpoint) {
	s.change(e, func(t *terms) { t.paused = false }, func() { s.patch(e.id, `"active":true`) })
}

func (s *simulation) changeOrder(e *modelEndpoint) {
	next := pick(s, orders)
	s.change(e, func(t *terms) { t.order = next }, func() { s.patch(e.id, next.members()) })
}

func (s *simulation) changeEvents(e *modelEndpoint) {
	next := pick(s, subscriptions)
	s.change(e, func(t *terms) { t.events = next }, func() { s.patch(e.id, eventsMember(next)) })
}

func (s *simulation) changeURL(e *modelEndpoint) {
	next := fmt.Sprint(e.name, len(e.history))
	s.change(e, func(t *terms) { t.url = next }, func() { s.patch(e.id, fmt.Sprintf(`"url":%q`, next)) })
}

func (s *simulation) rotate(e *modelEndpoint) {
	next, err := s.endpoints.Rotate(s.ctx, tenant, e.id, nil)
	require.NoError(s.t, err)
	s.change(e, func(t *terms) { t.secret = next }, func() {
		_, err := s.endpoints.Activate(s.ctx, tenant, e.id, "")
		require.NoError(s.t, err)
	})
}

func (s *simulation) deleteEndpoint(e *modelEndpoint) {
	if len(s.model.live()) > 1 {
		s.change(e, func(t *terms) { t.deleted = true }, func() { require.NoError(s.t, s.endpoints.Delete(s.ctx, tenant, e.id)) })
	}
}

// refused reports whether the API has refused a request for a reason that it explains. Any other error fails the test.
func (s *simulation) refused(err error) bool {
	if !errors.As(err, new(*operations.ConflictError)) && !errors.As(err, new(*event.FieldError)) {
		require.NoError(s.t, err)
	}
	return err != nil
}

func (s *simulation) startReplay(e *modelEndpoint) {
	last := uint64(len(s.model.events))
	if last == 0 {
		return
	}
	from := 1 + s.random.Uint64N(last)
	request := operations.ReplayRequest{
		Endpoint: e.id, Span: operations.Span{From: from, To: min(last, from+20)}, OnlyMissing: s.random.IntN(3) == 0, Rate: pick(s, []float64{0, 0, 10}),
	}
	job, err := s.ops.StartReplay(s.ctx, everything, &request)
	if !s.refused(err) {
		s.note("started %s of %s: %d from %d to %d, only missing: %t", job.ID, e.id, job.Total, job.From, job.To, job.OnlyMissing)
		e.replays[job.ID] = s.model.newReplay(e, request, job.Total)
	}
}

func (s *simulation) cancelReplay(e *modelEndpoint) {
	if len(e.replays) == 0 {
		return
	}
	id := pick(s, slices.Sorted(maps.Keys(e.replays)))
	view, err := s.ops.CancelReplay(s.ctx, everything, id)
	require.NoError(s.t, err)
	if view.State == replay.Cancelled && e.replays[id].cancelled == 0 {
		s.note("cancelled %s", id)
		e.replays[id].cancelled = s.receiver.tick()
	}
}

func (s *simulation) deliveries(e *modelEndpoint, outcome string) (sequences []uint64) {
	page, err := s.ops.Deliveries(s.ctx, everything, operations.Query{Endpoint: e.id, Outcome: outcome, Limit: "1000"})
	require.NoError(s.t, err)
	for _, d := range page.Data {
		sequences = append(sequences, d.Sequence)
	}
	return sequences
}

func (s *simulation) retryAllFailed(e *modelEndpoint) {
	failed, began := s.deliveries(e, "failed"), s.receiver.tick()
	s.note("retrying the failed of %s: %d", e.id, s.retryFailed(e.id))
	// One may have failed between the list and the call.
	for _, sequence := range slices.Compact(slices.Sorted(slices.Values(append(failed, s.deliveries(e, "failed")...)))) {
		e.manual[sequence] = append(e.manual[sequence], began)
	}
}

func (s *simulation) recoverAll(e *modelEndpoint) {
	failed, began := s.deliveries(e, "failed"), s.receiver.tick()
	result := s.recover(e.id, operations.RecoverRequest{})
	s.note("recovered %s: %+v", e.id, result)
	require.Zero(s.t, result.Unaccounted)
	// As in retryAllFailed, one may have failed between the list and the call.
	for _, sequence := range slices.Compact(slices.Sorted(slices.Values(append(failed, s.deliveries(e, "failed")...)))) {
		if e.owed[sequence] {
			e.manual[sequence] = append(e.manual[sequence], began)
		}
	}
}

func (s *simulation) retryOne(e *modelEndpoint) {
	known := s.deliveries(e, "")
	if len(known) == 0 {
		return
	}
	sequence, began := pick(s, known), s.receiver.tick()
	_, err := s.ops.Retry(s.ctx, everything, e.id, sequence)
	if !s.refused(err) {
		s.note("retried %d of %s", sequence, e.id)
		e.manual[sequence] = append(e.manual[sequence], began)
	}
}

func (s *simulation) retryWaiting(e *modelEndpoint) {
	s.note("retrying now for %s", e.id)
	_, err := s.ops.RetryNow(s.ctx, everything, e.id)
	s.refused(err)
}

func (s *simulation) skipOne(e *modelEndpoint) {
	waiting := s.deliveries(e, "waiting")
	if len(waiting) == 0 {
		return
	}
	sequence := pick(s, []uint64{waiting[len(waiting)-1], pick(s, waiting)})
	_, err := s.ops.Skip(s.ctx, everything, e.id, sequence)
	if !s.refused(err) {
		s.note("skipped %d of %s", sequence, e.id)
		e.skipped[sequence] = s.receiver.tick()
	}
}

func (s *simulation) auditUnderWay(e *modelEndpoint) {
	if len(s.model.events) > 0 {
		got := s.audit(e.id)
		require.Equal(s.t, figures{owed: uint64(len(e.owed))}, figures{owed: got.owed, expired: got.expired, unaccounted: got.unaccounted})
	}
}

// restartReplica is a rolling update, which is not a fault.
func (s *simulation) restartReplica(*modelEndpoint) {
	i := s.random.IntN(len(s.running))
	s.note("stopping %s", s.running[i].name)
	s.running[i].cancel()
	s.running[i] = s.start()
}

func (s *simulation) fault(e *modelEndpoint) {
	if !s.withFaults {
		return
	}
	i := s.random.IntN(len(s.running))
	victim, kind := s.running[i], s.random.IntN(8)
	s.note("fault %d, for %s", kind, victim.name)
	switch outage := pick(s, []time.Duration{100 * time.Millisecond, 4 * time.Second, 20 * time.Second}); kind {
	case 0:
		victim.crash()
	case 1, 2, 3:
		// The instants between the writes that finish an attempt are too short to hit by chance.
		victim.crashBefore(pick(s, []string{"PUB ledgerhook.retries.", "PUB ledgerhook.attempts.", "PUB $JS.ACK.", "PUB $JS.API.STREAM.MSG.DELETE"}))
		s.publishSome(e)
		time.Sleep(2 * time.Second)
		victim.crash()
	case 4, 5:
		victim.link.cut()
		s.publishSome(e)
		time.Sleep(outage)
		victim.link.restore()
	case 6:
		s.stopNATS()
		time.Sleep(outage)
		s.startNATS()
		s.eventually(time.Minute, "the API to be back", func() bool {
			_, err := s.ops.Deliveries(s.ctx, everything, operations.Query{})
			return err == nil
		})
	default:
		_ = s.js.DeleteConsumer(s.ctx, streams.Log, streams.LiveConsumerName(e.id)) // it may not exist yet
	}
	s.model.faults = append(s.model.faults, s.receiver.tick())
	if victim.crashed.Load() {
		s.running[i] = s.start()
	}
}
