package index

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

const (
	// rest lets messages gather into larger transactions while no one is waiting.
	rest = 500 * time.Millisecond
	// maxRound bounds what one transaction takes from each stream.
	maxRound     = 2 << 20
	tidyInterval = time.Second
)

// Run follows the streams until ctx ends.
func (x *Index) Run(ctx context.Context) {
	for pauses := (backoff.Exponential{}); ctx.Err() == nil; pauses.Wait(ctx) {
		err := x.follow(ctx)
		if errors.Is(err, errUnusable) {
			x.log.Info("building the index again", "because", err)
			x.endpoints, x.expiredBelow, err = nil, 0, x.open(true)
		}
		if ctx.Err() == nil {
			x.fault.Report(err)
		}
	}
}

func (x *Index) follow(ctx context.Context) error {
	h, _ := x.current()
	events, err := resume(ctx, x.events, h.Events)
	if err != nil {
		return err
	}
	defer events.Close()
	records, err := resume(ctx, x.records, h.Attempts)
	if err != nil {
		return err
	}
	defer records.Close()

	for tidied := (time.Time{}); ; {
		r, more, err := x.gather(ctx, events, records)
		if err == nil {
			err = x.apply(ctx, r)
		}
		if err == nil && !more && time.Since(tidied) > tidyInterval {
			if more, err = x.tidy(ctx); !more {
				tidied = time.Now()
			}
		}
		if err != nil {
			return err
		}
		if x.fault.Report(nil); more {
			continue
		}
		select {
		case <-x.wake:
			backoff.Sleep(ctx, time.Millisecond) // a consumer hears of a message a moment after the stream
		case <-time.After(rest):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func resume(ctx context.Context, stream *store.Stream, at place) (*store.Follower, error) {
	if err := at.check(ctx, stream); err != nil {
		return nil, err
	}
	return stream.Follow(ctx, ">", at.Sequence+1)
}

// check returns errUnusable if the stream has lost its messages up to the place.
func (p place) check(ctx context.Context, stream *store.Stream) error {
	found, err := stream.Relocate(ctx, p.Sequence, p.Stored)
	if err == nil && found != p.Sequence {
		return fmt.Errorf("%w: a stream no longer has all that it had", errUnusable)
	}
	return err
}

// gather reads what the streams have, up to a round of each.
func (x *Index) gather(ctx context.Context, events, records *store.Follower) (r *round, more bool, err error) {
	r = &round{entries: x.entries, eventIDs: newIDs{}, checkIDs: newIDs{}}
	r.head, _ = x.current()
	for _, source := range []struct {
		follower *store.Follower
		batch    int
		add      func(*store.Message) error
	}{{events, store.MaxBatch, r.addEvent}, {records, 32, r.addRecords}} {
		var batch []store.Pulled
		for size, full := 0, true; full; {
			if batch, err = source.follower.Read(ctx, batch[:0], source.batch, 0); err != nil {
				return nil, false, err
			}
			for i := range batch {
				if err := source.add(&batch[i].Message); err != nil {
					return nil, false, err
				}
				size += len(batch[i].Data) + 256
			}
			if full = len(batch) == source.batch; full && size > maxRound {
				full, more = false, true
			}
		}
	}
	return r, more, nil
}
