package index

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

const (
	// A span is the part of a stream's history that one round reads. It has about spanBytes, and at most defaultSpan
	// messages.
	spanBytes   = 8 << 20
	defaultSpan = 10_000

	defaultMargin = time.Minute
	// For the first hurryTime of a build, spans follow each other at once. After that, the index rests after each span
	// for as long as the span took.
	hurryTime = 15 * time.Second
	// While the records do not yet cover the indexed events, one span in eventsTurn is of events.
	eventsTurn = 4
	// usualSpanTime is how long a span is expected to take until one has been timed.
	usualSpanTime = 100 * time.Millisecond
	// failedRest is the pause after a span that could not be read.
	failedRest = 10 * time.Second
)

// A Pace overrides how quickly history is read. The zero Pace is the default.
type Pace struct {
	// Span is the most messages of a stream's history that one round reads. A new index starts that far from the end.
	Span uint64
	// Rest is the least time before each such round.
	Rest time.Duration
	// Margin is how far the clocks of NATS's nodes and of the senders may differ. The records of that much more time
	// are read before a delivery counts as known.
	Margin time.Duration
}

// A filler is the state of Run's work on the history, which it reads backwards, span by span, between the rounds of
// new messages.
type filler struct {
	pace Pace
	// eventsSpan and recordsSpan are the lengths of the next spans, or 0 before the first.
	eventsSpan, recordsSpan uint64
	turn                    int
	began, due              time.Time
	// fillExpiring has read the log up to expiringThrough, and goes on at expiringDue.
	expiringThrough uint64
	expiringDue     time.Time
}

func newFiller(pace Pace) filler {
	pace.Span, pace.Margin = cmp.Or(pace.Span, defaultSpan), cmp.Or(pace.Margin, defaultMargin)
	return filler{pace: pace, began: time.Now()}
}

// spanFor returns the length of a span of messages like those that were counted.
func (f *filler) spanFor(messages, bytes uint64) uint64 {
	return min(max(spanBytes/max(bytes/max(messages, 1), 1), 1), f.pace.Span)
}

// timeLeft estimates how long the history is going to take, if each span takes that long.
func (f *filler) timeLeft(h *history, each time.Duration) time.Duration {
	spans := h.Events.size()/cmp.Or(f.eventsSpan, f.pace.Span) + h.Attempts.size()/cmp.Or(f.recordsSpan, f.pace.Span) + 1
	return time.Duration(min(float64(spans)*float64(each), float64(24*time.Hour)))
}

// startNearTheEnd gives an empty index a checkpoint that is one span from the end of each stream, and makes the rest
// its history. Streams that are no longer than that are simply read from their start.
func (x *Index) startNearTheEnd(ctx context.Context) error {
	next := x.current()
	if next.Events.Sequence+next.Attempts.Sequence > 0 {
		return nil
	}
	// The attempt log is looked at first, so that none of the missing records is about an event beyond the log's end.
	attempts, _, err := x.historyOf(ctx, x.records)
	if err != nil {
		return err
	}
	events, log, err := x.historyOf(ctx, x.events)
	if err != nil {
		return err
	}
	next.History = history{Events: events, Attempts: attempts, Settled: log.LastSeq + 1, Margin: int64(x.filler.pace.Margin)}
	if next.History.isWhole() {
		return nil
	}
	next.History.Unreplayed, err = x.firstUnreplayed(ctx, log)
	if err != nil {
		return err
	}
	next.Events, next.Attempts = place{Sequence: events.Last, Stored: events.Before}, place{Sequence: attempts.Last, Stored: attempts.Before}
	if err := x.update(next.put); err != nil {
		return err
	}
	x.log.Info("building the index, the newest messages first", "older_messages", next.History.size())
	x.advance(next)
	return nil
}

// historyOf returns all of a stream but its last span, and the stream's state.
func (x *Index) historyOf(ctx context.Context, stream *store.Stream) (gap, store.State, error) {
	info, err := stream.Info(ctx)
	if err != nil {
		return gap{}, store.State{}, err
	}
	state := info.State
	span := x.filler.spanFor(state.Msgs, state.Bytes)
	if state.Msgs <= span {
		return gap{}, state, nil
	}
	last, err := stream.Next(ctx, ">", state.LastSeq-span)
	if errors.Is(err, store.ErrNotFound) || (err == nil && last.Sequence > state.LastSeq) {
		return gap{First: state.FirstSeq, Last: state.LastSeq, Before: state.LastTime}, state, nil
	}
	if err != nil {
		return gap{}, state, err
	}
	return gap{First: min(state.FirstSeq, last.Sequence), Last: last.Sequence, Before: last.Time}, state, nil
}

// firstUnreplayed returns a sequence of the log from which no event has been replayed so far. Old jobs are removed,
// but only when a newer one starts.
func (x *Index) firstUnreplayed(ctx context.Context, log store.State) (uint64, error) {
	jobs, err := x.replays.List(ctx, func(*replay.Job) bool { return true })
	if err != nil {
		return log.LastSeq + 1, ctx.Err() // this is always true, and damaged jobs must not stop the index
	}
	if len(jobs) == 0 {
		return max(log.FirstSeq, 1), nil
	}
	return x.events.FirstAfter(ctx, jobs[0].Created.Add(x.filler.pace.Margin))
}

// fill reads one span of the history, if any is missing and it is time to. If the span cannot be read, fill
// only reports that and tries again later, so that the new messages are not held up.
func (x *Index) fill(ctx context.Context) error {
	h, began := x.current().History, time.Now()
	if h.isWhole() || began.Before(x.filler.due) {
		return nil
	}
	err := x.fillSpan(ctx)
	if errors.Is(err, errUnusable) || ctx.Err() != nil {
		return err
	}
	x.historyFault.Report(err)
	if err != nil {
		x.planSpan(failedRest, 0)
		return nil //nolint:nilerr // it has been reported
	}
	took, rest := time.Since(began), time.Duration(0)
	if time.Since(x.filler.began) > hurryTime {
		rest = took
	}
	x.planSpan(rest, took)
	h = x.current().History
	if h.isWhole() {
		x.log.Info("the index has all the history")
	}
	return nil
}

// planSpan makes the next span due after the rest, and tells the queries what to expect if spans take that long.
func (x *Index) planSpan(rest, took time.Duration) {
	h := x.current().History
	rest = max(rest, x.filler.pace.Rest)
	x.filler.due = time.Now().Add(rest)
	x.spanTime.Store(int64(rest + took))
	x.timeLeft.Store(int64(x.filler.timeLeft(&h, rest+took)))
}

func (x *Index) fillSpan(ctx context.Context) error {
	r := x.newRound()
	h := &r.checkpoint.History
	x.filler.turn++
	recordsLag := h.Attempts.isOpen() && h.recordsAfter().After(h.Events.Before)
	var read bool
	var err error
	if !h.Events.isOpen() || (recordsLag && x.filler.turn%eventsTurn != 0) {
		read, err = x.filler.readSpan(ctx, x.records, &h.Attempts, &x.filler.recordsSpan, r.addRecords)
	} else {
		read, err = x.filler.readSpan(ctx, x.events, &h.Events, &x.filler.eventsSpan, r.addEvent)
	}
	if err != nil || !read {
		return err
	}
	// An event that retention has removed meanwhile is known only from its records, which may be missing.
	log, err := x.events.Info(ctx)
	if err != nil {
		return err
	}
	h.Unreplayed = max(h.Unreplayed, log.State.FirstSeq)
	if h.isWhole() {
		*h = history{}
	}
	return x.apply(ctx, r)
}

// readSpan passes the last *length sequences of the gap to add, in increasing order, and shortens the gap. It sets
// *length to suit the size of the messages. It returns false if they were too large for one round, and what was added
// must then be thrown away.
func (f *filler) readSpan(ctx context.Context, stream *store.Stream, g *gap, length *uint64, add func(*store.Message) error) (bool, error) {
	info, err := stream.Info(ctx)
	if err != nil {
		return false, err
	}
	*length = cmp.Or(*length, f.spanFor(info.State.Msgs, info.State.Bytes))
	rest := gap{First: max(info.State.FirstSeq, 1), Last: g.Last - min(*length, g.Last), Before: g.Before}
	var messages, bytes uint64
	for msg, err := range stream.Scan(ctx, ">", rest.Last+1) {
		if err != nil {
			return false, err
		}
		if msg.Sequence > g.Last {
			break
		}
		if messages == 0 {
			rest.Before = msg.Time
		}
		messages, bytes = messages+1, bytes+uint64(len(msg.Data))
		if bytes > 2*spanBytes && *length > 1 {
			*length /= 2
			return false, nil
		}
		if err := add(msg); err != nil {
			return false, err
		}
	}
	*length, *g = min(f.spanFor(messages, bytes), 2**length), rest
	if rest.Last < rest.First {
		*g = gap{}
	}
	return true, nil
}
