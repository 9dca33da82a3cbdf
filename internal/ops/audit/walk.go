package audit

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A Span is a Range, together with the times that it was derived from. The times select among the events that have
// left the log, because their attempt records still say when they were stored.
type Span struct {
	Range
	Since, Until time.Time
}

func (s Span) has(r *attempt.Record) bool {
	stored := time.Unix(0, r.Stored)
	return r.Sequence >= max(s.From, 1) && r.Sequence <= s.To && !stored.Before(s.Since) && (s.Until.IsZero() || !stored.After(s.Until))
}

// A walk is what the Auditor remembers from reading a range of the log.
type walk struct {
	span Span
	// first is the log's first sequence when the walk ended.
	first uint64
	// resumptions are the messages that were stored after a pause in the log. A log that was restored from a
	// backup continues with such a message, and reuses sequences from there on.
	resumptions []resumption
}

type resumption struct {
	sequence uint64
	stored   int64
}

// outdated reports whether a record or a retry belongs to an earlier event that had the same sequence before the
// log was restored.
func (w *walk) outdated(sequence uint64, stored int64) bool {
	i, found := slices.BinarySearchFunc(w.resumptions, sequence, func(at resumption, sequence uint64) int {
		return cmp.Compare(at.sequence, sequence)
	})
	if !found {
		i--
	}
	return i >= 0 && stored < w.resumptions[i].stored
}

// walk visits the subjects of the range's messages, without reading their bodies.
func (a *Auditor) walk(ctx context.Context, filter string, span Span, visit func(sequence uint64, tenant, eventType string)) (*walk, error) {
	// pause is shorter than any restart of NATS, and long enough that a busy log has few resumptions.
	const pause = 100 * time.Millisecond
	w := &walk{span: span}
	var previous time.Time
	for msg, err := range a.log.Headers().Scan(ctx, filter, span.From) {
		if err != nil {
			return nil, err
		}
		if msg.Sequence > span.To {
			break
		}
		if msg.Time.Sub(previous) > pause {
			w.resumptions = append(w.resumptions, resumption{sequence: msg.Sequence, stored: msg.Time.UnixNano()})
		}
		previous = msg.Time
		tenant, eventType := streams.SplitEventSubject(msg.Subject)
		visit(msg.Sequence, tenant, eventType)
	}
	// The first sequence is read after the walk, so that it accounts for what retention removed during the walk.
	info, err := a.log.Info(ctx)
	if err != nil {
		return nil, err
	}
	w.first = info.State.FirstSeq
	return w, nil
}

// records calls visit with each attempt record of the walk's events, and the sequence of the attempt log message
// that contains it. endpoint is an id, or "*" for all endpoints.
func (a *Auditor) records(ctx context.Context, endpoint string, w *walk, visit func(*attempt.Record, uint64)) error {
	var from uint64
	if start, err := a.log.Get(ctx, w.span.From); err == nil {
		// A record is always stored after its event. The extra hour allows for clocks that disagree.
		if from, err = a.attempts.FirstAfter(ctx, start.Time.Add(-time.Hour)); err != nil {
			return err
		}
	} else if !errors.Is(err, store.ErrNotFound) {
		return err
	}
	for msg, err := range a.attempts.Scan(ctx, streams.AttemptSubject(endpoint, "*"), from) {
		var records []*attempt.Record
		if err == nil {
			records, err = attempt.Decode(msg)
		}
		if err != nil {
			return err
		}
		for _, r := range records {
			if w.span.has(r) && !w.outdated(r.Sequence, r.Stored) {
				visit(r, msg.Sequence)
			}
		}
	}
	return nil
}

// unreadable returns the sequences in span whose messages are not valid events, and so are owed to no endpoint. It
// reads each message again, since a restored log may have a valid event at a sequence that was once set aside.
func (a *Auditor) unreadable(ctx context.Context, span Span) (*roaring64.Bitmap, error) {
	set := roaring64.New()
	for aside, err := range a.aside.Headers().Scan(ctx, streams.AsideOf(eventlog.Unreadable), 1) {
		if err != nil {
			return nil, err
		}
		sequence, err := strconv.ParseUint(aside.Subject[strings.LastIndexByte(aside.Subject, '.')+1:], 10, 64)
		if err != nil || sequence < span.From || sequence > span.To {
			continue
		}
		msg, err := a.log.Get(ctx, sequence)
		if err == nil {
			_, err = eventlog.Read(msg)
		} else if !errors.Is(err, store.ErrNotFound) {
			return nil, err
		}
		if err != nil {
			set.Add(sequence)
		}
	}
	return set, nil
}
