package feed

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A GapError says that the log cannot give all that was asked for.
type GapError struct {
	// Field is the parameter that leads into the gap, and Code is one of the client package's.
	Field, Code, Reason string
	// ResumeAfter is the sequence after which the log goes on.
	ResumeAfter uint64
}

func (e *GapError) Error() string { return e.Field + ": " + e.Reason }

func expiredError(field string, from, first uint64) *GapError {
	return &GapError{Field: field, Code: client.CodeEventsExpired, ResumeAfter: first - 1, Reason: fmt.Sprintf(
		"retention has removed sequences %d to %d, where the endpoint may have been owed events; the log goes on after %[2]d", from, first-1)}
}

func lostError(field string, hole seqset.Range) *GapError {
	return &GapError{Field: field, Code: client.CodeEventsLost, ResumeAfter: hole.To, Reason: fmt.Sprintf(
		"storage has lost sequences %d to %d, where the endpoint may have been owed events; tell the operator; the log goes on after %[2]d", hole.From, hole.To)}
}

// An extent is what the log has at one moment.
type extent struct {
	info        *jetstream.StreamInfo
	first, last uint64
	incidents   damage.Incidents
	// missing has the sequences that storage has lost.
	missing *roaring64.Bitmap
}

func (s *Service) readExtent(ctx context.Context) (x extent, err error) {
	if x.info, err = s.log.Info(ctx); err != nil {
		return x, err
	}
	x.first, x.last = max(x.info.State.FirstSeq, 1), x.info.State.LastSeq
	if x.incidents, err = s.deps.Damage.All(ctx); err != nil {
		return x, err
	}
	x.missing = x.incidents.Missing(streams.Log)
	recorded := seqset.Range{From: x.first, To: x.last}.Within(x.missing).GetCardinality()
	if x.info.State.Msgs == 0 || x.info.State.Msgs+recorded > x.last-x.first {
		return x, nil
	}
	// The log has a hole that the periodic check has not recorded yet.
	if err := s.deps.Damage.Check(ctx); err != nil {
		return x, err
	}
	x.incidents, err = s.deps.Damage.All(ctx)
	x.missing = x.incidents.Missing(streams.Log)
	return x, err
}

// end returns the log's last sequence with its time, which no earlier message exceeds.
func (x *extent) end() store.Ref { return store.NewRef(x.last, x.info.State.LastTime) }

// firstHole returns the first run of lost sequences that reaches into the range.
func (x *extent) firstHole(r seqset.Range) (hole seqset.Range, found bool) {
	lost := x.missing.Iterator()
	lost.AdvanceIfNeeded(r.From)
	if !lost.HasNext() || lost.PeekNext() > r.To {
		return hole, false
	}
	hole.From = lost.Next()
	hole.To = hole.From
	for lost.HasNext() && lost.PeekNext() == hole.To+1 {
		hole.To = lost.Next()
	}
	return hole, true
}

// isDegraded reports whether a replica is known to lack messages, which a filtered read could pass over.
func (x *extent) isDegraded() bool {
	return slices.ContainsFunc(x.incidents.Open(), func(i damage.Incident) bool { return i.Outcome == damage.Degraded })
}

// A rewind is a moment from which the log has given out again the sequences after survived.
type rewind struct {
	survived uint64
	time     time.Time
}

// pendingRewind returns the rewinds that the endpoint's reader has not been through, as one: the lowest sequence with
// the latest time. A cursor is only a number, so until then one above survived may belong to an event that is gone.
func (v *view) pendingRewind() (pending rewind, found bool) {
	var all []rewind
	for _, restore := range store.Restores(v.info.Config) {
		all = append(all, rewind{survived: restore.LastSeq, time: restore.Time})
	}
	for _, i := range v.incidents.LostEnds(streams.Log) {
		all = append(all, rewind{survived: i.Sequences[0].From - 1, time: i.Found})
	}
	for _, r := range all {
		if r.time.Before(v.Created) || r.time.UnixNano() <= v.position.Rejoined {
			continue
		}
		if !found || r.survived < pending.survived {
			pending.survived = r.survived
		}
		if r.time.After(pending.time) {
			pending.time = r.time
		}
		found = true
	}
	return pending, found
}

func (r rewind) error(field string, cursor uint64) *GapError {
	return &GapError{Field: field, Code: client.CodeLogRewound, ResumeAfter: r.survived, Reason: fmt.Sprintf(
		"the log went back to sequence %d at %s, so %d may now be another event; read again after %[1]d, and drop repeats by id",
		r.survived, r.time.UTC().Format(time.RFC3339), cursor)}
}
