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
	// missing has the sequences in the span that the log has lost.
	missing *roaring64.Bitmap
	// unreadable is set by fill: see Auditor.unreadable.
	unreadable *roaring64.Bitmap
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
	result, err := a.read(ctx, a.log.Headers(), filter, span.Range, func(msg *store.Message) (bool, error) {
		if msg.Time.Sub(previous) > pause {
			w.resumptions = append(w.resumptions, resumption{sequence: msg.Sequence, stored: msg.Time.UnixNano()})
		}
		previous = msg.Time
		tenant, eventType := streams.SplitEventSubject(msg.Subject)
		visit(msg.Sequence, tenant, eventType)
		return true, nil
	})
	if err != nil {
		return nil, err
	}
	incidents, err := a.damage.All(ctx)
	w.first, w.missing = result.first, span.Within(incidents.Missing(streams.Log))
	return w, err
}

// records calls visit with each attempt record of the walk's events, and the sequence of the attempt log message
// that contains it.
func (a *Auditor) records(ctx context.Context, filter string, w *walk, visit func(*attempt.Record, uint64)) error {
	var from uint64
	if start, err := a.log.Get(ctx, w.span.From); err == nil {
		// A record is always stored after its event. The extra hour allows for clocks that disagree.
		if from, err = a.attempts.FirstAfter(ctx, start.Time.Add(-time.Hour)); err != nil {
			return err
		}
	} else if !errors.Is(err, store.ErrNotFound) {
		return err
	}
	info, err := a.attempts.Info(ctx)
	if err != nil {
		return err
	}
	_, err = a.read(ctx, a.attempts, filter, Range{From: from, To: info.State.LastSeq}, func(msg *store.Message) (bool, error) {
		records, err := attempt.Decode(msg)
		for _, r := range records {
			if w.span.has(r) && !w.outdated(r.Sequence, r.Stored) {
				visit(r, msg.Sequence)
			}
		}
		return true, err
	})
	return err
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
