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
	// idleWait is the pause between rounds while no query is waiting. It lets messages gather into larger
	// transactions.
	idleWait = 500 * time.Millisecond
	// At a high rate the pause is shorter, so that about busyRound events gather. The other readers in the process
	// then have parsed them so recently that they are still in the shared cache.
	busyRound = 1500
	// maxRound bounds what one transaction takes from each stream.
	maxRound     = 2 << 20
	tidyInterval = time.Second
)

// Run follows the streams until ctx ends.
func (x *Index) Run(ctx context.Context) {
	for pauses := (backoff.Exponential{}); ctx.Err() == nil; pauses.Wait(ctx) {
		err := x.follow(ctx)
		if errors.Is(err, errUnusable) {
			x.logRebuild(err)
			x.currentFile().abandon(errors.New("it is being replaced"))
			x.endpoints, x.expiredBelow, x.filler = nil, 0, newFiller(x.filler.pace)
			err = x.open(true)
		}
		if ctx.Err() == nil {
			x.fault.Report(err)
		}
	}
}

// Refused returns an error while NATS refuses to hand out the messages that the index needs.
func (x *Index) Refused() error {
	if err := x.fault.Err(); errors.Is(err, store.ErrRefused) {
		return err
	}
	return nil
}

func (x *Index) follow(ctx context.Context) error {
	if _, _, err := x.checkStreams(ctx); err != nil {
		return err
	}
	if err := x.startNearTheEnd(ctx); err != nil {
		return err
	}
	saved := x.current()
	x.planSpan(0, usualSpanTime)
	events, err := resume(ctx, x.events, saved.Events)
	if err != nil {
		return err
	}
	defer events.Close()
	records, err := resume(ctx, x.records, saved.Attempts)
	if err != nil {
		return err
	}
	defer records.Close()
	x.mu.Lock()
	x.unchecked = false
	x.mu.Unlock()

	eventsStall, recordsStall := stallCheck{stream: x.events}, stallCheck{stream: x.records}
	var tidied, unmapped time.Time
	flow := flow{since: time.Now(), from: saved.Events.Sequence}
	for {
		r, more, err := x.gather(ctx, events, records)
		if err == nil {
			err = x.apply(ctx, r)
		}
		if err == nil {
			err = errors.Join(eventsStall.check(ctx, r.checkpoint.Events), recordsStall.check(ctx, r.checkpoint.Attempts))
		}
		if err == nil && !more && time.Since(tidied) > tidyInterval {
			more, err = x.tidy(ctx)
			if !more {
				tidied = time.Now()
			}
		}
		if err == nil && !more {
			err = x.fillExpiring(ctx)
		}
		if err == nil && !more {
			err = x.fill(ctx)
		}
		if err == nil && time.Since(unmapped) > tidyInterval {
			unmapped, err = time.Now(), x.view(unmapPages)
		}
		if err != nil {
			return err
		}
		x.fault.Report(nil)
		if !more && !x.rest(ctx, flow.pause(r.checkpoint.Events.Sequence)) {
			return ctx.Err()
		}
	}
}

// A flow measures the rate of events between one pause and the next.
type flow struct {
	since time.Time
	from  uint64
}

// pause returns how long to wait, now that the index has caught up at the sequence.
func (f *flow) pause(sequence uint64) time.Duration {
	elapsed, events := time.Since(f.since), sequence-f.from
	f.since, f.from = time.Now(), sequence
	if events == 0 {
		return idleWait
	}
	return time.Duration(min(float64(elapsed)*busyRound/float64(events), float64(idleWait)))
}

// rest waits until a query needs a round, the next span of history is due, or wait has passed. It returns false if
// ctx has ended.
func (x *Index) rest(ctx context.Context, wait time.Duration) bool {
	if h := x.current().History; !h.isWhole() {
		wait = min(wait, time.Until(x.filler.due))
	}
	select {
	case <-x.wake:
		backoff.Sleep(ctx, time.Millisecond) // a consumer hears of a message a moment after the stream
	case <-time.After(wait):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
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

// gather reads the new messages of both streams, up to about maxRound bytes of each. more reports whether it
// stopped at that limit.
func (x *Index) gather(ctx context.Context, events, records *store.Follower) (r *round, more bool, err error) {
	r = x.newRound()
	for _, source := range []struct {
		follower *store.Follower
		add      func(*store.Message) error
		read     *place
	}{
		{follower: events, add: r.addEvent, read: &r.checkpoint.Events},
		{follower: records, add: r.addRecords, read: &r.checkpoint.Attempts},
	} {
		var batch []store.Pulled
		for size, full := 0, true; full; {
			batch, full, err = source.follower.Read(ctx, batch[:0], store.Limit{Bytes: maxRound}, 0)
			if err != nil {
				return nil, false, err
			}
			for i := range batch {
				if err := source.add(&batch[i].Message); err != nil {
					return nil, false, err
				}
				*source.read = place{Sequence: batch[i].Sequence, Stored: batch[i].Time}
				size += batch[i].Size + 256
			}
			if full && size > maxRound {
				full, more = false, true
			}
		}
	}
	return r, more, nil
}
