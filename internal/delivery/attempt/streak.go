package attempt

import (
	"context"
	"errors"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A Streak is an endpoint's failures since its last success.
type Streak struct {
	// Success is when the last successful request ended, or zero.
	Success time.Time
	// Began is when the first failed request after Success was made. Latest is the newest failure, or nil if there
	// is none.
	Began  time.Time
	Latest *Record
}

// Streak returns the endpoint's current streak, leaving out failures before since.
func (l *Log) Streak(ctx context.Context, endpoint string, since time.Time) (streak Streak, err error) {
	var from uint64
	if msg, err := l.stream.Last(ctx, streams.AttemptSubject(endpoint, string(Delivered))); err == nil {
		records, err := Decode(msg)
		if err != nil {
			return Streak{}, err
		}
		last := records[len(records)-1]
		from, streak.Success = msg.Sequence+1, last.Time.Add(last.Duration())
	} else if !errors.Is(err, store.ErrNotFound) {
		return Streak{}, err
	}
	for _, state := range []State{Waiting, Failed} {
		msg, err := l.stream.Next(ctx, streams.AttemptSubject(endpoint, string(state)), from)
		if errors.Is(err, store.ErrNotFound) {
			continue
		}
		var records []*Record
		if err == nil {
			records, err = Decode(msg)
		}
		if err != nil {
			return Streak{}, err
		}
		if streak.Began.IsZero() || records[0].Time.Before(streak.Began) {
			streak.Began = records[0].Time
		}
	}
	if streak.Began.IsZero() {
		return streak, nil
	}
	// A request that hung may have begun before the success.
	for _, bound := range []time.Time{since, streak.Success} {
		if streak.Began.Before(bound) {
			streak.Began = bound
		}
	}
	streak.Latest, err = l.Latest(ctx, endpoint, Waiting, Failed)
	if streak.Latest != nil && streak.Latest.Time.Before(since) {
		streak.Latest = nil
	}
	return streak, err
}
