// Package blnkdb publishes what Blnk commits to its PostgreSQL database, and compares
// that database with the log. It never writes to Blnk's tables.
//
// The usual path is logical replication: stream.go decodes the slot, and publish.go
// turns each row into an event. The tables themselves are read for the opening
// balances (load.go), and for whatever a lost slot would have given (catchup.go).
// start.go decides which of these a session needs.
package blnkdb

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sync/errgroup"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A follower is one session's reading of the database.
type follower struct {
	config   *Config
	session  *source.Session
	appender source.Appender
	db       *database
	// replication is the connection that reads the slot.
	replication *pgconn.PgConn

	checkpoint *checkpoint
	known      *knownBalances
	// chunk is the part of the load that waits for the stream, or nil.
	chunk *chunk

	saved time.Time
	// progressed is set once the session has stored an event, or found that there is none to store.
	progressed bool
	caughtUp   time.Time
	// target is the end of the WAL at targetTime. Reaching it proves that all commits up to then are in the log.
	target     lsn
	targetTime time.Time
}

// Follow publishes Blnk's commits until ctx ends or something fails. It calls
// beforeFirstEvent once the database has been found usable.
func Follow(ctx context.Context, session *source.Session, config *Config, beforeFirstEvent func(context.Context) error) error {
	db, err := openDatabase(ctx, config.Database)
	if err != nil {
		return err
	}
	defer db.close()
	if err := db.checkServer(ctx); err != nil {
		return err
	}
	f := &follower{config: config, session: session, appender: session.Appender(), db: db, caughtUp: session.Record().Report.CaughtUp}
	f.replication, err = config.Database.ConnectForReplication(ctx, map[string]string{
		"application_name": f.readerName(), "wal_sender_timeout": fmt.Sprint(senderTimeout.Milliseconds()),
	})
	if err != nil {
		return db.explain(err)
	}
	defer source.Close(f.replication)

	if err := f.start(ctx); err != nil {
		return err
	}
	if err := beforeFirstEvent(ctx); err != nil {
		return err
	}
	log, err := store.NewStream(f.appender.JetStream, streams.Log).Info(ctx)
	if err != nil {
		return err
	}
	f.known = newKnownBalances(balance.NewStore(f.appender.JetStream), config.Tenant, log.State.LastSeq)
	if err := f.catchUp(ctx, log.State.LastSeq); err != nil {
		return err
	}
	return f.replaceUnreadableSlot(ctx, f.follow(ctx))
}

// follow publishes the stream, and between its batches the load if there is one.
func (f *follower) follow(ctx context.Context) error {
	s, err := startStream(ctx, f.replication, f.config.Slot, f.checkpoint.LSN)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return s.run(ctx) })
	group.Go(func() error {
		for ctx.Err() == nil {
			if err := f.step(ctx, s); err != nil {
				return err
			}
		}
		return ctx.Err()
	})
	return group.Wait()
}

func (f *follower) step(ctx context.Context, s *stream) error {
	if time.Since(f.saved) >= source.SaveEvery {
		if err := f.watch(ctx); err != nil {
			return err
		}
		if err := f.save(ctx); err != nil {
			return err
		}
		s.confirmed.Store(uint64(f.checkpoint.LSN))
	}
	wait := statusEvery
	if f.canLoad() {
		wait = 0
	}
	batch := s.take(ctx, wait)
	if err := f.publish(ctx, batch); err != nil {
		return err
	}
	if err := f.load(ctx, batch); err != nil {
		return err
	}
	f.reachTarget()
	switch {
	case !f.progressed:
	case f.checkpoint.Load != nil:
		f.session.Working(source.Loading)
	default:
		f.session.Working(source.Running)
	}
	return nil
}

func (f *follower) save(ctx context.Context) error {
	f.session.Update(func(r *source.Report) { r.Tenant, r.CaughtUp = f.checkpoint.Tenant, f.caughtUp.UTC() })
	f.saved = time.Now()
	return f.session.Save(ctx, f.checkpoint)
}

var errPublicationChanged = errors.New("the publication has been changed")

// watch measures the lag and the held WAL, and notices a publication that no longer gives every change.
func (f *follower) watch(ctx context.Context) error {
	publication, err := f.db.publication(ctx, f.config.Slot)
	if err != nil {
		return err
	}
	if publication != f.checkpoint.Publication {
		return errPublicationChanged
	}
	if _, err := f.readSlot(ctx); err != nil {
		return err
	}
	if f.target == 0 {
		f.targetTime = time.Now()
		if _, f.target, err = f.db.walEnd(ctx); err != nil {
			return err
		}
	}
	f.reachTarget()
	return nil
}

func (f *follower) reachTarget() {
	if f.target != 0 && f.checkpoint.LSN >= f.target {
		f.noteCaughtUp(f.targetTime)
		// With a load under way, only a stored event shows that the log takes them.
		f.target, f.progressed = 0, f.progressed || f.checkpoint.Load == nil
	}
}

// readSlot also reports the WAL that the slot holds.
func (f *follower) readSlot(ctx context.Context) (slot, error) {
	s, err := f.db.slot(ctx, f.config.Slot)
	if err == nil {
		f.session.Update(func(r *source.Report) { r.HeldWAL = s.heldBytes })
	}
	return s, err
}
