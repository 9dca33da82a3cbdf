package balancemonitor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A commit costs several disk syncs, and writes a balance once however often the balance has moved. So a commit is
// put off until the log pauses, within these bounds.
const (
	// linger is how long the log must be quiet to count as a pause. It is also the longest that an alert waits for
	// its commit.
	linger = 50 * time.Millisecond
	// maxStale is the longest that any other change waits for its commit.
	maxStale = time.Second
	// maxBytes bounds the total size of the events in a commit. maxNotes bounds the number of its alerts, and of
	// the events that it sets aside.
	maxBytes = 8 << 20
	maxNotes = 500
)

// alertAttributes is about how many bytes a stored alert has besides its data.
const alertAttributes = 512

// checkupInterval is the longest that a turn lasts, since each begins by verifying the stored balances.
const checkupInterval = 24 * time.Hour

// A turn is one replica's time as the writer of the balances.
type turn struct {
	*service
	fold     *balance.Fold
	snapshot *store.Snapshot[monitor.Monitor]
	index    monitor.Index
	// missing and lostEnds are what the log is known to have lost.
	missing  *roaring64.Bitmap
	lostEnds damage.Incidents

	// These fields describe the work for the next commit. last is the last message that was folded, or nil if
	// there is nothing to commit.
	last   *store.Message
	due    time.Time
	bytes  int
	raised []balance.Alert
	// raisedBytes is about the stored size of raised.
	raisedBytes int
	setAside    []eventlog.SetAside
}

// An item is a message with what was read from it. fact is nil if the message moves no balance.
type item struct {
	msg   *store.Message
	entry *eventlog.Entry
	fact  *balance.Fact
}

// fold follows the log until something fails. It reads every subject, so that a gap in the sequences can only mean
// that messages are gone.
func (s *service) fold(ctx context.Context) error {
	fold, err := s.begin(ctx)
	if err != nil {
		return err
	}
	t := &turn{service: s, fold: fold}
	err = t.follow(ctx)
	s.noteDoubt(err, fold.Head())
	return err
}

func (t *turn) follow(ctx context.Context) error {
	if err := t.resume(ctx); err != nil {
		return err
	}
	follower, err := t.events.Follow(ctx, ">", t.fold.Head().Sequence+1)
	if err != nil {
		return err
	}
	defer follower.Close()
	for behind, began := false, time.Now(); ; {
		if t.last == nil && time.Since(began) > checkupInterval {
			return errBeginAgain
		}
		batch, more, err := t.next(ctx, follower, behind)
		switch {
		case err != nil:
		case len(batch) > 0:
			err = t.foldBatch(ctx, batch)
		case t.last != nil:
			err = t.commit(ctx)
		default:
			err = t.idle(ctx)
			if err == nil {
				t.fault.Report(nil)
			}
		}
		if err != nil {
			return err
		}
		behind = more
	}
}

// resume finishes the work that the previous writer left undone.
func (t *turn) resume(ctx context.Context) error {
	if err := t.balances.DropOldGenerations(ctx, t.fold.Head()); err != nil {
		return err
	}
	if err := t.publishOutbox(ctx); err != nil {
		return err
	}
	return t.load(ctx)
}

// next returns the next batch of messages, which is empty if the log has paused. more says that the fold is behind.
func (t *turn) next(ctx context.Context, follower *store.Follower, behind bool) (batch []store.Pulled, more bool, err error) {
	if !behind {
		if t.last == nil {
			// Waiting for one message says nothing about a backlog, and those after it get time to gather.
			batch, _, err = follower.Read(ctx, nil, store.Limit{Messages: 1}, time.Second)
			return batch, false, err
		}
		backoff.Sleep(ctx, linger)
	}
	return follower.Read(ctx, make([]store.Pulled, 0, store.MaxBatch), store.Limit{}, 0)
}

// idle checks for two things that no event announces: that a rebuild has begun, and that all the unread events
// are gone.
func (t *turn) idle(ctx context.Context) error {
	head, err := t.balances.Head(ctx)
	if err != nil {
		return err
	}
	if head.Revision != t.fold.Head().Revision {
		return store.ErrConflict
	}
	if err := t.readDamage(ctx); err != nil {
		return err
	}
	return t.commitGapAtEnd(ctx)
}

func (t *turn) foldBatch(ctx context.Context, batch []store.Pulled) error {
	items, facts := make([]item, len(batch)), make([]*balance.Fact, 0, len(batch))
	for i := range batch {
		items[i] = t.read(&batch[i].Message)
		if items[i].fact != nil {
			facts = append(facts, items[i].fact)
		}
	}
	// The monitors are read after the events, so that they include every monitor created before those events.
	snapshot, err := t.monitors.All(ctx)
	if err != nil {
		return err
	}
	if snapshot.Differs(t.snapshot) {
		t.snapshot, t.index = snapshot, monitor.NewIndex(snapshot.Records)
	}
	if err := t.readDamage(ctx); err != nil {
		return err
	}
	if err := t.fold.Prepare(ctx, facts); err != nil {
		return err
	}

	for _, it := range items {
		previous := t.fold.Head().Sequence
		if t.last != nil {
			previous = t.last.Sequence
		} else {
			t.due = time.Now().Add(maxStale)
		}
		if it.msg.Sequence > previous+1 {
			if err := t.noteGapBefore(ctx, previous, it.msg); err != nil {
				return err
			}
		}
		t.noteLostEnds(it.msg.Sequence - 1)
		if err := t.apply(ctx, it); err != nil {
			return err
		}
		t.last, t.bytes = it.msg, t.bytes+len(it.msg.Data)
		if t.mustCommit() {
			if err := t.commit(ctx); err != nil {
				return err
			}
		}
	}
	if t.last != nil && time.Now().After(t.due) {
		return t.commit(ctx)
	}
	return nil
}

// mustCommit reports whether the commit has no room for another event.
func (t *turn) mustCommit() bool {
	return t.fold.Full(t.raisedBytes) || t.bytes > maxBytes || max(len(t.raised), len(t.setAside)) >= maxNotes || t.last.Sequence <= t.singlyThrough
}

func (t *turn) read(msg *store.Message) item {
	it := item{msg: msg}
	if _, eventType := streams.SplitEventSubject(msg.Subject); !balance.Concerns(eventType) {
		return it
	}
	var reason error
	it.entry, reason = t.Entries.Read(msg)
	if reason != nil {
		t.setAside = append(t.setAside, eventlog.NewSetAside(eventlog.Unreadable, msg, reason))
	} else if fact, reason := balance.Read(it.entry); reason != nil {
		t.setAside = append(t.setAside, eventlog.NewSetAside(eventlog.Uncounted, msg, reason))
	} else {
		it.fact = fact
	}
	return it
}

func (t *turn) apply(ctx context.Context, it item) error {
	if it.fact == nil {
		return nil
	}
	changes, reason := t.fold.Apply(ctx, it.fact)
	if err := t.fold.Err(); err != nil {
		return err
	}
	if errors.Is(reason, balance.ErrAwaitsHold) {
		t.Log.Info(reason.Error(), "sequence", it.msg.Sequence)
	} else if reason != nil {
		t.setAside = append(t.setAside, eventlog.NewSetAside(eventlog.Uncounted, it.msg, reason))
	}
	if warning := t.fold.Warning(); warning != nil {
		t.setAside = append(t.setAside, eventlog.NewSetAside(eventlog.Doubtful, it.msg, warning))
	}
	for _, change := range changes {
		alerts, err := t.index.Evaluate(it.entry, change)
		if err != nil {
			return err
		}
		if len(alerts) > 0 && it.msg.Sequence > t.fold.Head().Quiet {
			if soon := time.Now().Add(linger); soon.Before(t.due) {
				t.due = soon
			}
			t.raised = append(t.raised, alerts...)
			for _, alert := range alerts {
				t.raisedBytes += len(alert.Event.Data) + alertAttributes
			}
		}
	}
	return nil
}

func (t *turn) commit(ctx context.Context) error {
	if err := t.aside.Add(ctx, t.setAside...); err != nil {
		return err
	}
	last, raised := t.last, t.raised
	t.last, t.bytes, t.setAside, t.raised, t.raisedBytes = nil, 0, nil, nil, 0
	err := t.fold.Commit(ctx, last.Sequence, last.Time, raised)
	if errors.Is(err, balance.ErrCommitTooLarge) {
		if last.Sequence <= t.singlyThrough {
			return fmt.Errorf("the event at sequence %d: %w", last.Sequence, err)
		}
		t.singlyThrough = last.Sequence
		return errBeginAgain
	}
	if err == nil && len(raised) > 0 {
		err = t.publish(ctx, raised)
	}
	if err == nil {
		err = t.fold.Tidy(ctx)
	}
	if err == nil {
		t.fault.Report(nil)
	}
	return err
}
