package blnkdb

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"golang.org/x/sync/semaphore"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
)

const (
	// statusEvery is how often the server is told our position, and asked for its own.
	statusEvery = 250 * time.Millisecond
	// senderTimeout is the silence after which the server frees the slot. While it decodes
	// other databases' WAL it answers only after half of that, so we wait for longer.
	senderTimeout = 30 * time.Second
	maxSilence    = 2 * senderTimeout

	// The queue between the stream and the publisher holds two batches.
	maxQueued      = 2 * source.MaxBatch
	maxQueuedBytes = 2 * source.MaxBatchBytes
)

// A change is a row to publish, or the news that the stream has reached a position.
type change struct {
	// At most one of the rows is set. created is set if the balance is new.
	transaction *transactionRow
	balance     *balanceRow
	created     bool
	size        int

	mark mark
	// committed is when the change was committed, if that is known.
	committed time.Time
	// reached, if it is not 0, says that every commit up to there has been passed on.
	reached lsn
}

// A stream decodes the slot's commits into changes, a bounded number ahead of their publishing.
type stream struct {
	conn *pgconn.PgConn
	// confirmed is the position up to which the server may forget its WAL.
	confirmed atomic.Uint64
	changes   chan change
	room      *semaphore.Weighted

	relations map[uint32]relation
	// at is the last change of the commit that is being read. Between commits it is zero.
	at        position
	committed time.Time
	balances  pendingBalances
}

type relation struct {
	table   string
	columns []string
}

func startStream(ctx context.Context, conn *pgconn.PgConn, name string, from lsn) (*stream, error) {
	ctx, cancel := context.WithTimeout(ctx, source.QueryTimeout)
	defer cancel()
	options := pglogrepl.StartReplicationOptions{PluginArgs: []string{"proto_version '1'", "publication_names '" + name + "'"}}
	if err := pglogrepl.StartReplication(ctx, conn, name, from, options); err != nil {
		return nil, fmt.Errorf("start replication: %w", err)
	}
	s := &stream{conn: conn, changes: make(chan change, maxQueued), room: semaphore.NewWeighted(maxQueuedBytes), relations: map[uint32]relation{}}
	s.confirmed.Store(uint64(from))
	return s, nil
}

// run fills the queue until ctx ends or something fails.
func (s *stream) run(ctx context.Context) error {
	defer s.balances.reset()
	for heard := time.Now(); time.Since(heard) < maxSilence; {
		if err := s.sendStatus(ctx); err != nil {
			return err
		}
		received, err := s.receiveFor(ctx, statusEvery)
		if err != nil {
			return err
		}
		if received {
			heard = time.Now()
		}
	}
	return fmt.Errorf("PostgreSQL has sent nothing for %s", maxSilence)
}

func (s *stream) sendStatus(ctx context.Context) error {
	err := s.conn.Conn().SetWriteDeadline(time.Now().Add(senderTimeout))
	if err == nil {
		err = pglogrepl.SendStandbyStatusUpdate(ctx, s.conn, pglogrepl.StandbyStatusUpdate{WALWritePosition: lsn(s.confirmed.Load()), ReplyRequested: true})
	}
	if err != nil {
		return fmt.Errorf("confirm the position to PostgreSQL: %w", err)
	}
	return nil
}

// receiveFor handles the messages of a span of time, and reports whether there were any.
func (s *stream) receiveFor(ctx context.Context, span time.Duration) (received bool, err error) {
	waiting, cancel := context.WithTimeout(ctx, span)
	defer cancel()
	for ; ; received = true {
		msg, err := s.conn.ReceiveMessage(waiting)
		if waiting.Err() != nil && (ctx.Err() != nil || pgconn.Timeout(err)) {
			return received, ctx.Err()
		}
		switch msg := msg.(type) {
		case *pgproto3.CopyData:
			err = s.handle(ctx, msg.Data)
		case *pgproto3.ErrorResponse:
			err = pgconn.ErrorResponseToPgError(msg)
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			err = errors.New("the server has ended the stream")
		}
		if err != nil {
			return received, fmt.Errorf("read the replication slot: %w", err)
		}
	}
}

func (s *stream) handle(ctx context.Context, data []byte) error {
	if len(data) == 0 {
		return errors.New("the server sent an empty message")
	}
	switch data[0] {
	case pglogrepl.PrimaryKeepaliveMessageByteID:
		keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:])
		if err != nil || s.at.Commit != 0 {
			return err
		}
		// This is what moves the slot on while Blnk is idle and other databases are not.
		return s.push(ctx, change{reached: keepalive.ServerWALEnd})
	case pglogrepl.XLogDataByteID:
		wal, err := pglogrepl.ParseXLogData(data[1:])
		if err != nil || len(wal.WALData) == 0 {
			return err
		}
		msg, err := pglogrepl.Parse(wal.WALData)
		if err != nil {
			return err
		}
		return s.decode(ctx, msg)
	default:
		return nil
	}
}

func (s *stream) decode(ctx context.Context, msg pglogrepl.Message) error {
	switch msg := msg.(type) {
	case *pglogrepl.RelationMessage:
		r := relation{table: msg.Namespace + "." + msg.RelationName}
		for _, column := range msg.Columns {
			r.columns = append(r.columns, column.Name)
		}
		s.relations[msg.RelationID] = r
		if r.table == transactionsTable || r.table == balancesTable {
			return checkColumns(r.table, r.columns)
		}
	case *pglogrepl.BeginMessage:
		s.at, s.committed = position{Commit: msg.FinalLSN}, msg.CommitTime.UTC()
	case *pglogrepl.InsertMessage:
		switch r := s.relations[msg.RelationID]; r.table {
		case transactionsTable:
			row := &transactionRow{}
			return s.pushRow(ctx, change{transaction: row, size: r.fill(row, msg.Tuple)})
		case balancesTable:
			return s.addBalance(r, msg.Tuple, true)
		}
	case *pglogrepl.UpdateMessage:
		// Blnk changes only the meta_data and the hash chain of a transaction.
		if r := s.relations[msg.RelationID]; r.table == balancesTable {
			return s.addBalance(r, msg.NewTuple, false)
		}
	case *pglogrepl.CommitMessage:
		err := s.balances.drain(func(r sized[*balanceRow], created bool) error {
			return s.pushRow(ctx, change{balance: r.row, created: created, size: r.size})
		})
		if err != nil {
			return err
		}
		s.at = position{}
		return s.push(ctx, change{reached: msg.TransactionEndLSN, committed: s.committed})
	}
	return nil
}

func (s *stream) addBalance(r relation, tuple *pglogrepl.TupleData, inserted bool) error {
	row := &balanceRow{}
	return s.balances.add(sized[*balanceRow]{row: row, size: r.fill(row, tuple)}, inserted)
}

// fill copies a tuple into a row, and returns the row's size.
func (r relation) fill(into row, tuple *pglogrepl.TupleData) int {
	size := rowOverhead
	for i, column := range tuple.Columns[:min(len(tuple.Columns), len(r.columns))] {
		size += setColumn(into, r.columns[i], column.Data)
	}
	return size
}

func (s *stream) pushRow(ctx context.Context, c change) error {
	s.at.N++
	c.mark.At, c.committed = s.at, s.committed
	return s.push(ctx, c)
}

// push waits for room in the queue. Meanwhile it keeps telling the server that we are there.
func (s *stream) push(ctx context.Context, c change) error {
	for weight := c.weight(); !s.room.TryAcquire(weight); {
		waiting, cancel := context.WithTimeout(ctx, statusEvery)
		err := s.room.Acquire(waiting, weight)
		cancel()
		if err == nil {
			break
		}
		if err := errors.Join(ctx.Err(), s.sendStatus(ctx)); err != nil {
			return err
		}
	}
	s.changes <- c // the weights leave room for it
	return nil
}

// weight is a change's share of the queue: its size, but at least one place and at most all.
func (c change) weight() int64 {
	return int64(min(max(c.size, maxQueuedBytes/maxQueued+1), maxQueuedBytes))
}

// take returns the changes that are queued, up to a batch. If there are none, it waits for that long.
func (s *stream) take(ctx context.Context, wait time.Duration) (batch []change) {
	timer := time.NewTimer(wait)
	defer timer.Stop()
	for rows, size := 0, 0; rows < source.MaxBatch && size < source.MaxBatchBytes; {
		var c change
		select {
		case c = <-s.changes:
		default:
			if len(batch) > 0 {
				return batch
			}
			select {
			case c = <-s.changes:
			case <-timer.C:
				return nil
			case <-ctx.Done():
				return nil
			}
		}
		s.room.Release(c.weight())
		batch, size = append(batch, c), size+max(c.size, rowOverhead)
		if c.reached == 0 {
			rows++
		}
	}
	return batch
}
