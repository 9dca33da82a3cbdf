package feed

import (
	"context"
	"iter"
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// maxFilters bounds the scans that one read merges. An endpoint with more patterns reads all of its tenant's events.
const maxFilters = 8

// A step is one message that a read has come to.
type step struct {
	sequence uint64
	// entry is nil unless the message is an event that the endpoint is owed.
	entry *eventlog.Entry
	// taken is set if the endpoint's content filter takes entry.
	taken bool
}

// steps yields, in order, every message of the range that the endpoint is owed. NATS leaves out most others.
func (s *Service) steps(ctx context.Context, v *view, r seqset.Range) iter.Seq2[step, error] {
	filters := v.FeedFilters(r.From - 1)
	if v.isDegraded() {
		filters = []string{">"}
	} else if len(filters) > maxFilters {
		filters = []string{streams.EventSubject(v.Tenant, ">")}
	}
	return func(yield func(step, error) bool) {
		if r.From > r.To {
			return
		}
		for msg, err := range s.merged(ctx, filters, r.From) {
			if err != nil {
				yield(step{}, err)
				return
			}
			if msg.Sequence > r.To || !yield(v.judge(msg), nil) || msg.Sequence == r.To {
				return
			}
		}
	}
}

func (v *view) judge(msg *store.Message) step {
	judged := step{sequence: msg.Sequence}
	tenant, eventType := streams.SplitEventSubject(msg.Subject)
	if !v.Owes(msg.Sequence, tenant, eventType) {
		return judged
	}
	// The index sets aside a message that is not an event, and no endpoint is owed it.
	if entry, reason := eventlog.Read(msg); reason == nil {
		v.seen.Add(msg.Sequence)
		judged.entry, judged.taken = entry, v.At(msg.Sequence).Filter.Takes(&entry.Event)
	}
	return judged
}

// merged is Stream.Scan for several filters that do not overlap.
func (s *Service) merged(ctx context.Context, filters []string, from uint64) iter.Seq2[*store.Message, error] {
	if len(filters) == 1 {
		return s.log.Scan(ctx, filters[0], from)
	}
	type scan struct {
		// msg is nil when the scan has to be advanced.
		msg  *store.Message
		next func() (*store.Message, error, bool)
	}
	return func(yield func(*store.Message, error) bool) {
		var scans []*scan
		for _, filter := range filters {
			next, stop := iter.Pull2(s.log.Scan(ctx, filter, from))
			defer stop()
			scans = append(scans, &scan{next: next})
		}
		for {
			var earliest *scan
			for _, one := range scans {
				var err error
				if one.msg == nil {
					one.msg, err, _ = one.next()
				}
				if err != nil {
					yield(nil, err)
					return
				}
				if one.msg != nil && (earliest == nil || one.msg.Sequence < earliest.msg.Sequence) {
					earliest = one
				}
			}
			scans = slices.DeleteFunc(scans, func(one *scan) bool { return one.msg == nil })
			if earliest == nil || !yield(earliest.msg, nil) {
				return
			}
			earliest.msg = nil
		}
	}
}
