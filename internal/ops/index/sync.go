package index

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A BehindError says that the index has not caught up with the streams yet.
type BehindError struct{ Messages uint64 }

func (e *BehindError) Error() string {
	return fmt.Sprintf("the index is catching up, with %d messages to go", e.Messages)
}

// Sync waits until the index has every message that the streams had when Sync was called, and until Run has
// compared a file from an earlier run with the streams. If that takes longer than timeout, it returns a
// *BehindError.
func (x *Index) Sync(ctx context.Context, timeout time.Duration) error {
	eventsInfo, err := x.events.Info(ctx)
	if err != nil {
		return err
	}
	recordsInfo, err := x.records.Info(ctx)
	if err != nil {
		return err
	}
	events, records := goal{stream: x.events, state: eventsInfo.State}, goal{stream: x.records, state: recordsInfo.State}
	for deadline := time.After(timeout); ; {
		x.mu.Lock()
		f, saved, moved, unchecked := x.file, x.checkpoint, x.moved, x.unchecked
		x.mu.Unlock()
		behind := events.left(saved.Events) + records.left(saved.Attempts)
		if behind == 0 && !unchecked && f.err() == nil {
			f.measured.Store(true)
			f.filled.Store(true)
			return nil
		}
		select {
		case x.wake <- struct{}{}:
		default:
		}
		select {
		case <-moved:
		case <-time.After(20 * time.Millisecond): // a round can come before its consumer has heard of a message
			events.dropTrailingHoles(ctx, saved.Events)
			records.dropTrailingHoles(ctx, saved.Attempts)
		case <-deadline:
			x.currentFile().measured.Store(true)
			return &BehindError{Messages: max(behind, 1)}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// A goal is how much of a stream one call of Sync waits for.
type goal struct {
	stream *store.Stream
	state  store.State
}

// left returns how many sequences lie between the place and the goal.
func (g *goal) left(at place) uint64 {
	return g.state.LastSeq - min(max(at.Sequence, max(g.state.FirstSeq, 1)-1), g.state.LastSeq)
}

// dropTrailingHoles moves the goal back to the place if the stream has no message between the two. If the stream
// cannot be asked, the goal stays as it is.
func (g *goal) dropTrailingHoles(ctx context.Context, at place) {
	if g.left(at) == 0 {
		return
	}
	next, err := g.stream.Next(ctx, ">", at.Sequence+1)
	if errors.Is(err, store.ErrNotFound) || (err == nil && next.Sequence > g.state.LastSeq) {
		g.state.LastSeq = at.Sequence
	}
}
