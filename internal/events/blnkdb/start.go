package blnkdb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// createTimeout bounds the wait for a new slot. PostgreSQL makes one only when every
// transaction that is open, in any database, has ended.
const createTimeout = 10 * time.Minute

// start brings the checkpoint up to date, and makes sure that the slot continues from
// it. If the slot cannot, it is made anew and the checkpoint asks for a catch-up.
func (f *follower) start(ctx context.Context) error {
	publication, err := f.db.ensurePublication(ctx, f.config.Slot)
	if err != nil {
		return err
	}
	here, err := f.identify(ctx)
	if err != nil {
		return err
	}
	s, err := f.claimSlot(ctx)
	if err != nil {
		return err
	}
	record := f.session.Record()
	if f.checkpoint, err = readCheckpoint(&record); err != nil {
		return err
	}
	if f.checkpoint == nil {
		err = f.firstStart(ctx, s)
	} else {
		err = f.resume(ctx, s, here, publication, record.Disconnected)
	}
	if err != nil {
		return err
	}
	cp := f.checkpoint
	if cp.Tenant != f.config.Tenant {
		cp.Tenant, cp.Load = f.config.Tenant, &load{}
		cp.nextGeneration()
	}
	cp.Database, cp.Publication = here, publication
	if err := f.save(ctx); err != nil || !cp.NewSlot {
		return err
	}
	return f.createSlot(ctx)
}

func (f *follower) identify(ctx context.Context) (here identity, err error) {
	ctx, cancel := context.WithTimeout(ctx, source.QueryTimeout)
	defer cancel()
	system, err := pglogrepl.IdentifySystem(ctx, f.replication)
	if err != nil {
		return here, fmt.Errorf("identify the server: %w", err)
	}
	here.System, here.Timeline = system.SystemID, system.Timeline
	return here, f.db.queryRow(ctx, "identify the database", "SELECT oid FROM pg_database WHERE datname = current_database()", nil, &here.OID)
}

// readerName is the application_name of this installation's replication connections.
// It has only a part of the token, which others on the server must not learn.
func (f *follower) readerName() string { return "ledgerhook " + f.appender.Token[:8] }

// claimSlot returns the slot once no one is reading it. It ends the connection of a
// replica of ours that has lost the lease and not noticed.
func (f *follower) claimSlot(ctx context.Context) (slot, error) {
	for deadline := time.Now().Add(2 * time.Second); ; {
		s, err := f.readSlot(ctx)
		if err != nil || s.reader == 0 {
			return s, err
		}
		if s.readerName == f.readerName() {
			if err := f.db.queryRow(ctx, "end an earlier connection", "SELECT pg_terminate_backend($1::int)", []any{s.reader}, new(bool)); err != nil {
				return s, err
			}
		}
		if time.Now().After(deadline) || !backoff.Sleep(ctx, 50*time.Millisecond) {
			return s, fmt.Errorf("the replication slot %s is being read by the server's process %d (%q); "+
				"if that is another installation of Ledgerhook, set LEDGERHOOK_BLNK_SLOT to a name of this one's own", f.config.Slot, s.reader, s.readerName)
		}
	}
}

// firstStart notes which rows are there. Every later one is owed.
func (f *follower) firstStart(ctx context.Context, s slot) error {
	cp := &checkpoint{NewSlot: true, CatchUp: byID}
	f.checkpoint = cp
	if err := f.notePresentRows(ctx); err != nil {
		return err
	}
	if s.usable {
		// Someone made the slot beforehand, and what it has gathered since is owed too. It is
		// not known which rows those are, so the sets must not claim to have any.
		cp.NewSlot, cp.CatchUp, cp.LSN = false, "", s.confirmed
		for _, set := range []*rowSet{&cp.Transactions, &cp.Balances} {
			set.Floor, set.Gaps = set.Max, nil
		}
	}
	cp.Before = cp.Transactions.clone()
	f.session.Log.Info("following Blnk's database for the first time", "database", f.config.Database.String(), "tenant", f.config.Tenant)
	return nil
}

// notePresentRows takes the rows that the tables have as dealt with.
func (f *follower) notePresentRows(ctx context.Context) (err error) {
	cp := f.checkpoint
	if cp.Balances, err = f.db.presentRows(ctx, balancesTable); err != nil {
		return err
	}
	if cp.Transactions, err = f.db.presentRows(ctx, transactionsTable); err != nil {
		return err
	}
	cp.Newest, err = f.db.fingerprintOf(ctx, cp.Transactions.Max)
	return err
}

// resume adds what the log knows to the checkpoint, and asks for a new slot if this one would leave something out.
func (f *follower) resume(ctx context.Context, s slot, here identity, publication string, disconnected bool) error {
	cp := f.checkpoint
	floor := cp.Transactions.Floor
	recovered, err := f.recoverMarks(ctx)
	if err != nil {
		return err
	}
	filledIn, err := f.webhooksFilledIn(ctx)
	if err != nil {
		return err
	}
	newest, err := f.db.fingerprintOf(ctx, cp.Transactions.Max)
	if err != nil {
		return err
	}
	walEnd, _, err := f.db.walEnd(ctx)
	if err != nil {
		return err
	}

	sameDatabase := here.System == cp.Database.System && here.OID == cp.Database.OID
	mode, reason := byID, ""
	switch {
	case newest != cp.Newest && !sameDatabase:
		return errors.New("this is another database than the one that was followed, and it lacks the last transaction that was published; " +
			"correct LEDGERHOOK_BLNK_DATABASE_URL, or run `ledgerhook blnk disconnect --forget` to start afresh with this one")
	case newest != cp.Newest:
		mode, reason = byLog, "the database has lost transactions that were published, as after a restore or a failover"
	case recovered.logLostEvents:
		mode, reason = byLog, "the log has lost its end, as after a restore or a power cut"
	case disconnected:
		mode, reason = byLog, "the source was disconnected"
	case filledIn:
		mode, reason = byLog, "Blnk's webhooks were stored while its database was not read"
	case cp.Transactions.Floor != floor && recovered.lowestFromTable <= cp.Transactions.Floor:
		// The slot may still have those rows, and the set no longer says that they were sent.
		mode, reason = byLog, "many transactions were published from the tables, as by a repair while the source was stopped"
	case cp.NewSlot:
		return nil
	case !s.exists:
		reason = "the replication slot is gone"
	case !s.usable:
		reason = "PostgreSQL has given the replication slot up, and removed its WAL"
	case here != cp.Database || walEnd < cp.LSN:
		reason = "the database has been restored, moved or failed over"
	case s.confirmed > cp.LSN:
		reason = "the replication slot has moved past our position"
	case publication != cp.Publication:
		reason = errPublicationChanged.Error()
	default:
		return nil
	}
	if cp.Transactions.Floor != floor {
		mode = byLog // the marks alone leave more gaps than the set can keep
	}
	f.askForNewSlot(mode, reason)
	return nil
}

// A recovery is what the log has told about the time since the last checkpoint.
type recovery struct {
	logLostEvents bool
	// lowestFromTable is the lowest id of a transaction that was published from the table, or else the highest possible id.
	lowestFromTable int64
}

func (f *follower) recoverMarks(ctx context.Context) (r recovery, err error) {
	r.lowestFromTable = math.MaxInt64
	r.logLostEvents, err = source.Recover(ctx, f.session, func(m mark) error {
		if m.Transaction != 0 && m.Read != 0 {
			r.lowestFromTable = min(r.lowestFromTable, m.Transaction)
		}
		f.checkpoint.apply(m)
		return nil
	})
	return r, err
}

// webhooksFilledIn reports whether /ingest/blnk has stored a transaction since the last
// checkpoint, as it does while the database's URL is missing from the settings.
func (f *follower) webhooksFilledIn(ctx context.Context) (bool, error) {
	log := store.NewStream(f.appender.JetStream, streams.Log)
	for msg, err := range log.Scan(ctx, streams.EventSubject(f.config.Tenant, "transaction.*"), f.session.Record().Sequence+1) {
		if err != nil {
			return false, err
		}
		if entry := blnkTransaction(msg); entry != nil && entry.Generation == 0 {
			return true, nil
		}
	}
	return false, nil
}

func (f *follower) askForNewSlot(mode catchUpMode, reason string) {
	cp := f.checkpoint
	cp.NewSlot = true
	if cp.CatchUp != byLog {
		cp.CatchUp = mode
	}
	f.session.Incident(reason + "; catching up from Blnk's tables. No transaction is lost, but monitors cannot see states that a balance " +
		"passed through meanwhile. Afterwards, run `ledgerhook blnk check`")
}

// replaceUnreadableSlot takes the error that ended the stream. If the slot would give
// it again for ever, the next session starts with a new one.
func (f *follower) replaceUnreadableSlot(ctx context.Context, err error) error {
	// The slot reads the catalog as it was at each change, so no repair of today's helps.
	const walRemoved = "58P01"
	if source.HasCode(err, source.UndefinedObject) || source.HasCode(err, walRemoved) || errors.As(err, new(*layoutError)) {
		f.askForNewSlot(byID, "the replication slot has changes that cannot be read")
		// The log may be ahead of the checkpoint, if a batch was cut short.
		if _, unrecovered := f.recoverMarks(ctx); unrecovered != nil {
			return errors.Join(err, unrecovered)
		}
		return errors.Join(err, f.save(ctx))
	}
	return err
}

func (f *follower) createSlot(ctx context.Context) error {
	if err := f.db.dropSlot(ctx, f.config.Slot); err != nil {
		return err
	}
	f.session.Log.Info("creating the replication slot, which waits for the server's open transactions to end", "slot", f.config.Slot)
	creating, cancel := context.WithTimeout(ctx, createTimeout)
	defer cancel()
	created, err := pglogrepl.CreateReplicationSlot(creating, f.replication, f.config.Slot, "pgoutput",
		pglogrepl.CreateReplicationSlotOptions{Mode: pglogrepl.LogicalReplication, SnapshotAction: "NOEXPORT_SNAPSHOT"})
	if errors.Is(creating.Err(), context.DeadlineExceeded) {
		return fmt.Errorf("the replication slot could not be created in %s, because a transaction stays open; look for it in pg_stat_activity", createTimeout)
	}
	if err != nil {
		return f.db.explain(fmt.Errorf("create the replication slot %s: %w", f.config.Slot, err))
	}
	cp := f.checkpoint
	if cp.LSN, err = pglogrepl.ParseLSN(created.ConsistentPoint); err != nil {
		return fmt.Errorf("read the new slot's position: %w", err)
	}
	// Positions in another history of the WAL mean nothing here.
	cp.NewSlot, cp.Last, cp.Overlap = false, position{}, 0
	cp.Load = &load{All: cp.CatchUp == byLog || cmp.Or(cp.Load, &load{}).All}
	cp.nextGeneration()
	return f.save(ctx)
}
