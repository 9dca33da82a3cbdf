// Package relay moves the rows of a PostgreSQL outbox table into the log.
//
// It keeps no cursor, because a slow transaction can commit a row below any. It
// reads the oldest rows that it can see, publishes them in order, and deletes them.
// A row that is not a valid event stays in the table, with the reason beside it.
package relay

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/outbox"
	"github.com/ledgerhook/ledgerhook/streams"
)

// pollEvery is how often an empty table is read again.
const pollEvery = 100 * time.Millisecond

type relay struct {
	session  *source.Session
	appender source.Appender
	events   *store.Stream
	table    *table
	// limit is how many rows are asked for. It shrinks while rows are large.
	limit int
	// recount is when the bad rows are next counted, which takes a scan of the table.
	recount  time.Time
	logLimit *rate.Limiter
}

// Run relays the table until ctx ends or something fails.
func Run(ctx context.Context, session *source.Session, config *Config) error {
	name, err := outbox.Table{Name: config.Table}.Identifier()
	if err != nil {
		return err
	}
	conn, err := config.Database.Connect(ctx)
	if err != nil {
		return err
	}
	defer source.Close(conn)
	r := &relay{
		session: session, appender: session.Appender(), table: &table{conn: conn, name: name},
		limit: source.MaxBatch, logLimit: rate.NewLimiter(1, 100),
	}
	r.events = store.NewStream(r.appender.JetStream, streams.Log)
	if err := r.table.check(ctx); err != nil {
		return err
	}
	if err := r.removePublished(ctx); err != nil {
		return err
	}
	for saved := (time.Time{}); ; {
		busy, err := r.step(ctx)
		if err != nil {
			return err
		}
		session.Working(source.Running)
		if time.Since(saved) >= source.SaveEvery {
			if err := session.Save(ctx, nil); err != nil {
				return err
			}
			saved = time.Now()
		}
		if !busy && !backoff.Sleep(ctx, pollEvery) {
			return ctx.Err()
		}
	}
}

// removePublished deletes the rows that an earlier session published and did not get to delete.
func (r *relay) removePublished(ctx context.Context) error {
	var marks []mark
	flush := func() error {
		ctx, cancel := context.WithTimeout(ctx, 2*source.QueryTimeout)
		defer cancel()
		return r.table.locked(ctx, func() error {
			_, err := r.table.remove(ctx, marks)
			marks = marks[:0]
			return err
		})
	}
	lostEvents, err := source.Recover(ctx, r.session, func(m mark) error {
		if marks = append(marks, m); len(marks) < source.MaxBatch {
			return nil
		}
		return flush()
	})
	if err == nil {
		err = flush()
	}
	if err != nil {
		return err
	}
	if lostEvents {
		r.session.Incident("the log has lost its end, so events whose rows were already deleted from the outbox may be missing; the ledger must insert them again")
	}
	return r.session.Save(ctx, nil)
}

// step relays one batch, and reports whether there was one.
func (r *relay) step(ctx context.Context) (busy bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, 2*source.QueryTimeout)
	defer cancel()
	now := time.Now().UTC()
	age, busy, err := r.table.oldestWaiting(ctx)
	if err != nil {
		return false, err
	}
	r.session.Update(func(report *source.Report) { report.CaughtUp = now.Add(-age) })
	if busy {
		if err := r.table.locked(ctx, func() error { return r.relayBatch(ctx) }); err != nil {
			return false, err
		}
	}
	if now.After(r.recount) {
		began := time.Now()
		bad, err := r.table.countBad(ctx)
		if err != nil {
			return false, err
		}
		r.session.Update(func(report *source.Report) { report.BadRows = bad })
		r.recount = now.Add(max(source.SaveEvery, 50*time.Since(began)))
	}
	return busy, nil
}

// An outgoing is a row that is a valid event.
type outgoing struct {
	mark  mark
	event event.Event
}

func (r *relay) relayBatch(ctx context.Context) error {
	rows, cut, err := r.table.read(ctx, r.limit)
	if err != nil {
		return err
	}
	if cut {
		r.limit = len(rows)
	} else {
		r.limit = min(2*r.limit, source.MaxBatch)
	}

	var badIDs []int64
	var reasons []string
	refuse := func(id int64, reason error) {
		badIDs, reasons = append(badIDs, id), append(reasons, reason.Error())
		if r.logLimit.Allow() {
			r.session.Log.Warn("a row of the outbox is not a valid event, and stays in the table", "table", r.table.name, "id", id, "reason", reason)
		}
	}
	var valid []outgoing
	var msgs []*nats.Msg
	for _, row := range rows {
		tenant, e, err := row.event()
		var msg *nats.Msg
		if err == nil {
			msg, err = r.appender.Message(tenant, e, row.mark)
		}
		if err != nil {
			refuse(row.ID, err)
			continue
		}
		valid, msgs = append(valid, outgoing{mark: row.mark, event: e}), append(msgs, msg)
	}

	acks, err := r.appender.Append(ctx, msgs)
	if err != nil {
		return err
	}
	var published []mark
	for i, ack := range acks {
		if ack.Duplicate {
			same, err := r.isStoredAt(ctx, ack.Sequence, valid[i].event)
			if err != nil {
				return err
			}
			if !same {
				refuse(valid[i].mark.ID, fmt.Errorf("event_id: a different event, at sequence %d of the log, has this id already", ack.Sequence))
				continue
			}
		}
		published = append(published, valid[i].mark)
	}
	if len(badIDs) > 0 {
		if err := r.table.refuse(ctx, badIDs, reasons); err != nil {
			return err
		}
	}
	removed, err := r.table.remove(ctx, published)
	if err == nil && removed < len(published) {
		// They would be read and published again, for ever.
		err = fmt.Errorf("only %d of %d published rows could be deleted from %s; does a trigger or a row policy keep them?", removed, len(published), r.table.name)
	}
	return err
}

// isStoredAt reports whether the event that the log took this one to repeat really
// is the same. If it is not, deleting the row would lose an event.
func (r *relay) isStoredAt(ctx context.Context, sequence uint64, e event.Event) (bool, error) {
	msg, err := r.events.Get(ctx, sequence)
	if err != nil {
		return false, fmt.Errorf("read the event at sequence %d, which a row repeats: %w", sequence, err)
	}
	stored, unreadable := eventlog.Read(msg)
	return unreadable == nil && stored.Event.Type == e.Type && bytes.Equal(stored.Event.Data, e.Data), nil
}
