package index

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A BehindError says that the index has not caught up with the streams yet.
type BehindError struct {
	Messages uint64
	// History is set if the index has the new messages, and only old ones are missing.
	History *client.Incomplete
}

// Behind returns the error of a query that needs the missing history.
func Behind(missing *client.Incomplete) error {
	return &BehindError{Messages: missing.MessagesLeft, History: missing}
}

func (e *BehindError) Error() string {
	if e.History != nil {
		return e.History.Message
	}
	return fmt.Sprintf("the index is catching up, with %d messages to go", e.Messages)
}

func isMissing(err error) bool {
	behind, ok := errors.AsType[*BehindError](err)
	return ok && behind.History != nil
}

// SyncRecent is like Sync, but succeeds while old history is missing. It is enough for lists and lookups, which check
// for themselves what they need, and not for counts.
func (x *Index) SyncRecent(ctx context.Context, timeout time.Duration) error {
	if err := x.Sync(ctx, timeout); !isMissing(err) {
		return err
	}
	return nil
}

// Sync waits until the index has every message that the streams had when Sync was called, and until Run has
// compared a file from an earlier run with the streams. If that takes longer than timeout, it returns a
// *BehindError. It does not wait for history that cannot be read within the timeout.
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
		var verdict error = &BehindError{Messages: max(behind+saved.History.size(), 1)}
		if behind == 0 && !unchecked && f.err() == nil {
			f.measured.Store(true)
			f.filled.Store(true)
			if saved.History.isWhole() {
				return nil
			}
			verdict = saved.History.err()
			if time.Duration(x.timeLeft.Load()) > timeout {
				return verdict
			}
		} else {
			x.wakeUp()
		}
		select {
		case <-moved:
		case <-time.After(20 * time.Millisecond): // a round can come before its consumer has heard of a message
			events.dropTrailingHoles(ctx, saved.Events)
			records.dropTrailingHoles(ctx, saved.Attempts)
		case <-deadline:
			x.currentFile().measured.Store(true)
			return verdict
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (x *Index) wakeUp() {
	select {
	case x.wake <- struct{}{}:
	default:
	}
}

// Retrying runs a query. If that fails for missing history, it waits up to timeout for the index to read some more,
// and runs it once again. So a caller who keeps asking sees progress in each error, unless the index is stuck.
func (x *Index) Retrying(ctx context.Context, timeout time.Duration, query func() error) error {
	before := x.current().History
	err := query()
	if !isMissing(err) {
		return err
	}
	for deadline := time.After(timeout); ; {
		x.mu.Lock()
		now, moved := x.checkpoint.History, x.moved
		x.mu.Unlock()
		if now.size() != before.size() {
			return query()
		}
		if time.Duration(x.spanTime.Load()) > timeout {
			return err
		}
		select {
		case <-moved:
		case <-deadline:
			return err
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
