package audit

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// maxStep is how many events a tally reads before it reads their records, which bounds its memory while it is behind.
	maxStep = 200_000
	// rememberFor is how long a delivery is remembered after retention has removed its event. Attempt records are
	// kept for as long.
	rememberFor = 7 * 24 * time.Hour
)

// A tally is what the continuous audit remembers: the deliveries that are owed and have no final record yet. It
// reads each event and each record once.
type tally struct {
	// Log and Attempts are the last messages that were read. Stored is 0 if that message was absent.
	Log      store.Ref `json:"log"`
	Attempts store.Ref `json:"attempts"`
	// HasCaughtUp is set once the tally has reached the end of the log. From then on it should see every event.
	HasCaughtUp bool `json:"has_caught_up,omitzero"`
	// Endpoints has an entry for each endpoint.
	Endpoints map[string]*pending `json:"endpoints"`
	// Removals say how far retention had come, about once an hour.
	Removals []removal `json:"removals,omitempty"`
}

// pending is one endpoint's part of a tally.
type pending struct {
	// Created tells the endpoint from a deleted one with the same id.
	Created time.Time  `json:"created"`
	Open    seqset.Set `json:"open,omitzero"`
	// Unsent is the part of Open that is unaccounted for, and that only an operator may send again.
	Unsent seqset.Set `json:"unsent,omitzero"`
}

type removal struct {
	Below uint64    `json:"below"`
	Time  time.Time `json:"time"`
}

// A step is one advance of a tally. The ends of the streams are read before the endpoints, so every record up to
// the end is of a known event and a known endpoint.
type step struct {
	*Auditor
	attemptsInfo, logInfo *jetstream.StreamInfo
	endpoints             map[string]*endpoint.Endpoint
}

func (a *Auditor) lock(ctx context.Context) (unlock func(), err error) {
	select {
	case a.busy <- struct{}{}:
		return func() { <-a.busy }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// remembered returns the open deliveries by endpoint, after one more step.
func (a *Auditor) remembered(ctx context.Context) (map[string]*roaring64.Bitmap, error) {
	unlock, err := a.lock(ctx)
	if err != nil {
		return nil, err
	}
	defer unlock()
	if _, err := a.advance(ctx); err != nil {
		return nil, err
	}
	open := map[string]*roaring64.Bitmap{}
	for id, p := range a.tally.Endpoints {
		if !p.Open.IsZero() {
			open[id] = p.Open.Clone()
		}
	}
	return open, nil
}

// advance reads up to maxStep more events, and their records. The caller has locked the Auditor. After an error,
// the tally is still correct.
func (a *Auditor) advance(ctx context.Context) (s *step, err error) {
	if a.tally == nil {
		if a.tally, err = a.stored.load(ctx, a.logger); err != nil {
			return nil, err
		}
	}
	s = &step{Auditor: a}
	if s.attemptsInfo, err = a.attempts.Info(ctx); err != nil {
		return nil, err
	}
	if s.logInfo, err = a.log.Info(ctx); err != nil {
		return nil, err
	}
	all, err := a.registry.Settled(ctx, time.Now())
	if err != nil {
		return nil, err
	}
	s.endpoints = all.Records
	for _, part := range []func(context.Context) error{s.realign, s.addEndpoints, s.readEvents, s.readRecords} {
		if err := part(ctx); err != nil {
			return nil, err
		}
	}
	a.tally.HasCaughtUp = a.tally.HasCaughtUp || s.behind() == 0
	a.tally.forget(s.logInfo.State.FirstSeq)
	return s, nil
}

func (s *step) behind() uint64 {
	return s.logInfo.State.LastSeq - min(s.tally.Log.Sequence, s.logInfo.State.LastSeq)
}

// realign moves the tally back if a stream has lost messages that were read, and so reuses their sequences.
func (s *step) realign(ctx context.Context) (err error) {
	if s.tally.Attempts, err = s.damage.Surviving(ctx, s.attemptsInfo, s.tally.Attempts); err != nil {
		return err
	}
	before := s.tally.Log
	if s.tally.Log, err = s.damage.Surviving(ctx, s.logInfo, before); err != nil || s.tally.Log == before {
		return err
	}
	for _, p := range s.tally.Endpoints {
		p.Open.RemoveRange(s.tally.Log.Sequence+1, before.Sequence+1)
		p.Unsent.RemoveRange(s.tally.Log.Sequence+1, before.Sequence+1)
	}
	return nil
}

// addEndpoints gives the tally the current endpoints. A new one may be owed events that the tally has passed.
func (s *step) addEndpoints(ctx context.Context) error {
	maps.DeleteFunc(s.tally.Endpoints, func(id string, p *pending) bool {
		return s.endpoints[id] == nil || !s.endpoints[id].Created.Equal(p.Created)
	})
	for id, e := range s.endpoints {
		if s.tally.Endpoints[id] != nil {
			continue
		}
		p := &pending{Created: e.Created}
		if passed := (Range{From: e.History[0].From, To: s.tally.Log.Sequence}); passed.From <= passed.To {
			_, err := s.walk(ctx, everything, Span{Range: passed}, func(sequence uint64, tenant, eventType string) {
				if e.Owes(sequence, tenant, eventType) {
					p.Open.Add(sequence)
				}
			})
			if err != nil {
				return err
			}
		}
		s.tally.Endpoints[id] = p
	}
	return nil
}

func (s *step) readEvents(ctx context.Context) error {
	t, state := s.tally, s.logInfo.State
	if s.behind() == 0 {
		return nil
	}
	byTenant := map[string][]*endpoint.Endpoint{}
	for _, e := range s.endpoints {
		byTenant[e.Tenant] = append(byTenant[e.Tenant], e)
	}
	last, unread := t.Log, Range{From: t.Log.Sequence + 1, To: min(state.LastSeq, max(t.Log.Sequence, state.FirstSeq)+maxStep)}
	result, err := s.read(ctx, s.log.Headers(), everything, unread, func(msg *store.Message) (bool, error) {
		tenant, eventType := streams.SplitEventSubject(msg.Subject)
		for _, owner := range [...]string{"", tenant} {
			for _, e := range byTenant[owner] {
				if e.Owes(msg.Sequence, tenant, eventType) {
					t.Endpoints[e.ID].Open.Add(msg.Sequence)
				}
			}
		}
		last = store.RefOf(msg)
		return true, nil
	})
	if err == nil && t.HasCaughtUp {
		err = s.reportUnseen(ctx, result.removed)
	}
	if err == nil {
		t.Log = endOf(last, result)
	}
	return err
}

func endOf(last store.Ref, result reading) store.Ref {
	if result.through > last.Sequence {
		return store.Ref{Sequence: result.through}
	}
	return last
}

// reportUnseen records that retention has removed events before the tally read them, if a tenant's endpoint or hook
// may have been owed some. Nothing else can show that one of those was never attempted.
func (s *step) reportUnseen(ctx context.Context, removed *roaring64.Bitmap) error {
	if removed.IsEmpty() {
		return nil
	}
	incidents, err := s.damage.All(ctx)
	if err != nil {
		return err
	}
	removed.AndNot(incidents.Missing(streams.Log))
	mayBeOwed := func(e *endpoint.Endpoint) bool { return e.Tenant != "" && e.History[0].From <= removed.Maximum() }
	if removed.IsEmpty() || !slices.ContainsFunc(slices.Collect(maps.Values(s.endpoints)), mayBeOwed) {
		return nil
	}
	return s.damage.Add(ctx, fmt.Sprint("unseen ", removed.Minimum()), damage.Incident{
		Stream: streams.Log, Outcome: damage.Lost,
		Detail: fmt.Sprintf("Retention removed sequences %d to %d before the continuous audit had read them, so it is not known which endpoints "+
			"were owed them. The audit counts only those that had an attempt. Keep an api service running.", removed.Minimum(), removed.Maximum()),
	})
}

// readRecords stops at a record of an event that the tally has yet to read.
func (s *step) readRecords(ctx context.Context) error {
	t := s.tally
	if t.Attempts.Sequence >= s.attemptsInfo.State.LastSeq {
		return nil
	}
	isAhead := func(r *attempt.Record) bool { return r.Sequence > t.Log.Sequence && r.Stored >= t.Log.Stored }
	unread := Range{From: t.Attempts.Sequence + 1, To: s.attemptsInfo.State.LastSeq}
	last := t.Attempts
	result, err := s.read(ctx, s.attempts, everything, unread, func(msg *store.Message) (bool, error) {
		records, err := attempt.Decode(msg)
		if err != nil || (s.behind() > 0 && slices.ContainsFunc(records, isAhead)) {
			return false, err
		}
		for _, r := range records {
			if p := t.Endpoints[r.Endpoint]; p != nil && isFinal(r) {
				p.Open.Remove(r.Sequence)
				p.Unsent.Remove(r.Sequence)
			}
		}
		last = store.RefOf(msg)
		return true, nil
	})
	if err == nil {
		t.Attempts = endOf(last, result)
	}
	return err
}

func isFinal(r *attempt.Record) bool {
	return r.State == attempt.Delivered || r.State == attempt.Expired || r.EndsAsFiltered() ||
		(r.State == attempt.Failed && (r.Replay == "" || r.OnlyMissing))
}

// forget drops the deliveries whose events retention removed more than rememberFor ago.
func (t *tally) forget(first uint64) {
	if n := len(t.Removals); first > 1 && (n == 0 || (first > t.Removals[n-1].Below && time.Since(t.Removals[n-1].Time) > time.Hour)) {
		t.Removals = append(t.Removals, removal{Below: first, Time: time.Now().UTC()})
	}
	for len(t.Removals) > 0 && time.Since(t.Removals[0].Time) > rememberFor {
		for _, p := range t.Endpoints {
			p.Open.RemoveRange(0, t.Removals[0].Below)
			p.Unsent.RemoveRange(0, t.Removals[0].Below)
		}
		t.Removals = t.Removals[1:]
	}
}
