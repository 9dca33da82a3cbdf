package index

import (
	"fmt"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A gap is the old part of a stream that the index has yet to read. The zero gap is closed: nothing is missing.
type gap struct {
	First uint64 `json:"first"`
	Last  uint64 `json:"last"`
	// Before is a time at or before which all of its messages were stored.
	Before time.Time `json:"before"`
}

func (g gap) isOpen() bool { return g.Last != 0 }

func (g gap) size() uint64 {
	if !g.isOpen() {
		return 0
	}
	return g.Last + 1 - g.First
}

// A history says what is missing from an index that was started near the ends of the streams, and so which questions
// it can already answer. The zero history misses nothing.
type history struct {
	Events   gap `json:"events,omitzero"`
	Attempts gap `json:"attempts,omitzero"`

	// The other fields apply while Attempts is open. From the sequence Settled on, events are newer than all the
	// missing records. From Unreplayed on, no missing record is of a replay.
	Settled    uint64 `json:"settled,omitzero"`
	Unreplayed uint64 `json:"unreplayed,omitzero"`
	// Margin is Pace.Margin, in nanoseconds.
	Margin int64 `json:"margin,omitzero"`
}

func (h *history) isWhole() bool { return !h.Events.isOpen() && !h.Attempts.isOpen() }

func (h *history) size() uint64 { return h.Events.size() + h.Attempts.size() }

// recordsAfter returns a time after which every record that was made is in the index.
func (h *history) recordsAfter() time.Time { return h.Attempts.Before.Add(time.Duration(h.Margin)) }

// settle lowers Settled as far as the indexed events allow.
func (h *history) settle(tx *bbolt.Tx) {
	if !h.Attempts.isOpen() {
		return
	}
	events, after := eventsOf(tx), h.recordsAfter().UnixNano()
	for low, high := h.Events.Last+1, h.Settled; low < high; {
		middle := low + (high-low)/2
		switch next := events.from(middle); {
		case len(next) == 0:
			high = middle
		case next[0].stored > after:
			high, h.Settled = middle, min(h.Settled, next[0].sequence)
		default:
			low = next[0].sequence + 1
		}
	}
}

// listedFrom returns the sequence from which every delivery has a row. Below it, the event may be missing, or the
// records of a replay to an endpoint that was not owed the event.
func (h *history) listedFrom() uint64 {
	from := h.Events.Last + 1
	if h.Attempts.isOpen() {
		return max(from, min(h.Settled, h.Unreplayed))
	}
	return from
}

// hasAllOf reports whether the row has all of its delivery's records. Apart from a replay's, none comes before its
// first attempt. That matters after a backlog, when all the events are much older than their records.
func (h *history) hasAllOf(d *deliveryRow) bool {
	if !h.Attempts.isOpen() || d.sequence >= h.Settled {
		return true
	}
	after := h.recordsAfter().UnixNano()
	return d.sequence >= h.Unreplayed && slices.ContainsFunc(d.steps, func(s step) bool { return s.has(isFirst) && s.time > after })
}

func (h *history) hasEventsSince(t time.Time) bool {
	return !h.Events.isOpen() || t.After(h.Events.Before)
}

func (h *history) hasRecordsSince(t time.Time) bool {
	return !h.Attempts.isOpen() || t.After(h.recordsAfter())
}

// hasChangesSince reports whether the index has a row for every delivery that has changed since the time.
func (h *history) hasChangesSince(t time.Time) bool {
	return h.hasEventsSince(t) && h.hasRecordsSince(t)
}

// incomplete describes what is missing, or returns nil.
func (h *history) incomplete() *client.Incomplete {
	if h.isWhole() {
		return nil
	}
	since := h.Events.Before
	if h.Attempts.isOpen() {
		since = latest(since, h.recordsAfter())
	}
	since = since.UTC().Truncate(time.Second).Add(time.Second)
	reach := "it reaches back to " + since.Format(time.RFC3339)
	if time.Until(since) > time.Second {
		reach = "it has only the newest messages" // the margin is not yet covered
	}
	return &client.Incomplete{
		Since: since, MessagesLeft: h.size(),
		Message: fmt.Sprintf("the index is still being built: %s, and has %d older messages to go", reach, h.size()),
	}
}

// err returns the error of a query that needs what is missing.
func (h *history) err() error { return Behind(h.incomplete()) }

// Incomplete says what the index is missing while it is being built. It returns nil once the index has all the history.
func (x *Index) Incomplete() *client.Incomplete {
	h := x.current().History
	return h.incomplete()
}

// CheckChangesSince returns a *BehindError if missing history may have a delivery that has changed since the time.
func (x *Index) CheckChangesSince(since time.Time) error {
	h := x.current().History
	if h.hasChangesSince(since) {
		return nil
	}
	return h.err()
}

// EventsMissing is like Incomplete, but returns nil if the index has every event that was stored since the time.
func (x *Index) EventsMissing(since time.Time) *client.Incomplete {
	h := x.current().History
	if h.hasEventsSince(since) {
		return nil
	}
	return h.incomplete()
}
