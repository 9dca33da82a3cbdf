package endpoint

import (
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A Skip is an operator's decision to give up on a delivery that was waiting. It is stored with the endpoint,
// because every sender reads the endpoint before each request, wherever the delivery is waiting. It does not apply
// to replays or manual retries.
type Skip struct {
	Sequence uint64 `json:"seq"`
	// Stored is when the event was stored, in Unix nanoseconds.
	Stored int64 `json:"at"`
	// Time is when the delivery was skipped.
	Time time.Time `json:"time"`
}

// Event returns the event that is skipped.
func (s Skip) Event() store.Ref { return store.Ref{Sequence: s.Sequence, Stored: s.Stored} }

// SkipOf returns the Skip of an event's delivery, or nil if it has not been skipped.
func (e *Endpoint) SkipOf(event store.Ref) *Skip {
	if i := slices.IndexFunc(e.Skips, func(s Skip) bool { return s.Event() == event }); i >= 0 {
		return &e.Skips[i]
	}
	return nil
}
