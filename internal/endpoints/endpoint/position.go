package endpoint

import (
	"context"
	"errors"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A Position is where an endpoint resumes if its consumer is lost.
type Position struct {
	// Floor is a sequence of the log up to which every first attempt has been made.
	Floor uint64 `json:"floor"`
	// Stored is when the message at the floor was stored.
	Stored time.Time `json:"stored,omitzero"`
	// Attempts is a sequence of the attempt log before which there is no record
	// of a first attempt above the floor.
	Attempts uint64 `json:"attempts"`
	// LastRun is a copy of the endpoint's latest request, for use once retention has removed the attempt record.
	LastRun Run `json:"last_run,omitzero"`
	// Acked is a pull endpoint's last ack. Read it through Registry.Acked.
	Acked Place `json:"acked,omitzero"`
	// Rejoined is the time, in Unix nanoseconds, of the latest rewind of the log that the feed has been read across.
	Rejoined int64 `json:"rejoined,omitzero"`
	// Overtaken lists the ranges that retention removed before the endpoint reached them. Read it through Gaps.
	Overtaken []Gap `json:"overtaken,omitempty"`
}

// A Run is when a request was made, and whether it succeeded.
type Run struct {
	Time    time.Time `json:"time"`
	Success bool      `json:"success"`
}

// Position returns the endpoint's stored position, or where its history starts.
func (r *Registry) Position(ctx context.Context, e *Endpoint) (Position, error) {
	position, _, err := r.positions.Get(ctx, e.ID)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return Position{}, err
	}
	if first := e.History[0]; position.Floor < first.From {
		position.Floor, position.Stored = first.From-1, first.After
	}
	return position, nil
}

// Advance moves the endpoint's stored position forward to the given one, and refreshes its LastRun. The position
// never moves back.
func (r *Registry) Advance(ctx context.Context, id string, to Position) error {
	run, err := r.LastRun(ctx, id)
	if err != nil {
		return err
	}
	if msg, err := r.log.Get(ctx, to.Floor); err == nil {
		to.Stored = msg.Time
	} else if !errors.Is(err, store.ErrNotFound) {
		return err
	}
	return store.Contend(ctx, func() error {
		stored, revision, err := r.positions.Get(ctx, id)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
		if to.Floor <= stored.Floor && !run.Time.After(stored.LastRun.Time) {
			return nil
		}
		if to.Floor > stored.Floor {
			stored.Floor, stored.Stored, stored.Attempts = to.Floor, to.Stored, max(to.Attempts, stored.Attempts)
		}
		stored.LastRun = run
		_, err = r.positions.Put(ctx, id, stored, revision)
		return err
	})
}

// LastRun returns the endpoint's latest request that was not a test, or the zero Run. It is read from the attempt
// log, so a delivery needs no extra write to keep it current.
func (r *Registry) LastRun(ctx context.Context, id string) (Run, error) {
	record, err := r.attempts.Latest(ctx, id, "*")
	if record != nil && (record.Number == 0 || record.Cause == attempt.Test) {
		record, err = r.attempts.Latest(ctx, id, attempt.Delivered, attempt.Waiting, attempt.Failed)
	}
	if err != nil {
		return Run{}, err
	}
	if record != nil {
		return Run{Time: record.Time, Success: record.State == attempt.Delivered}, nil
	}
	stored, _, err := r.positions.Get(ctx, id)
	if errors.Is(err, store.ErrNotFound) {
		err = nil
	}
	return stored.LastRun, err
}
