package blnkdb

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/jackc/pgx/v5"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// maxCompared is how many events are kept in memory, at about 60 bytes each. A longer log takes several passes.
	maxCompared = 1_000_000
	// clockSkew is how far Blnk's clock may be from that of NATS.
	clockSkew   = 5 * time.Minute
	maxExamples = 20
)

// Findings count one kind of difference.
type Findings struct {
	Count int `json:"count"`
	// Examples are the first 20.
	Examples []string `json:"examples,omitempty"`
}

func (f *Findings) add(format string, args ...any) {
	if f.Count++; f.Count <= maxExamples {
		f.Examples = append(f.Examples, fmt.Sprintf(format, args...))
	}
}

// A comparison holds the transactions of a snapshot of the database against the log.
type comparison struct {
	db     *database
	js     jetstream.JetStream
	tenant string
	// before is the rows from before the database's first start. It is nil if only webhooks feed the log.
	before *rowSet
	// since, unless it is zero, leaves out what was created earlier.
	since time.Time
	// logEnd is the end of the log before the snapshot. A later event may be of a later row.
	logEnd uint64
	// partSize replaces maxCompared in tests.
	partSize uint64

	seeds [2]maphash.Seed
	log   *store.Stream
	// floor is the lowest row id that is compared. From firstLogged on, the log should have every row.
	floor, firstLogged int64
}

type comparisonResult struct {
	compared                  int
	missing, different, extra Findings
	missingRows               *roaring64.Bitmap
}

// An eventKey stands for an event's id.
type eventKey [2]uint64

// A loggedEvent is a transaction in the log.
type loggedEvent struct{ sequence, movement uint64 }

// ErrNoStart is returned if nothing says from where on the log should have Blnk's transactions.
var ErrNoStart = errors.New("the log has no transaction from Blnk, and its database has never been followed; give --since to say where the comparison starts")

func (c *comparison) run(ctx context.Context) (*comparisonResult, error) {
	c.log, c.seeds = store.NewStream(c.js, streams.Log), [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}
	from, err := c.findStart(ctx)
	if err != nil {
		return nil, err
	}
	result, err := c.compareFrom(ctx, from, true)
	if err != nil || from <= 1 || result.missing.Count == 0 {
		return result, err
	}
	// A row that is dated ahead has its event earlier in the log, and a repair would send it twice.
	whole, err := c.compareFrom(ctx, 1, false)
	if err != nil {
		return nil, err
	}
	whole.extra = result.extra
	return whole, nil
}

// compareFrom looks for the rows in the log from a sequence on. With withExtra, it also finds the events that have no row.
func (c *comparison) compareFrom(ctx context.Context, from uint64, withExtra bool) (*comparisonResult, error) {
	log, err := c.log.Info(ctx)
	if err != nil {
		return nil, err
	}
	counts, err := c.log.Subjects(ctx, c.filter())
	if err != nil {
		return nil, err
	}
	var events uint64
	for _, n := range counts {
		events += n
	}
	if c.partSize == 0 {
		c.partSize = maxCompared
	}
	parts := 1 + min(events, log.State.LastSeq+1-min(from, log.State.LastSeq))/c.partSize
	result := &comparisonResult{missingRows: roaring64.New()}
	for part := range parts {
		inPart := func(key eventKey) bool { return key[0]%parts == part }
		logged, err := c.readLog(ctx, from, inPart)
		if err != nil {
			return nil, err
		}
		// Only now is it known what retention may have removed before it was read.
		if err := c.leaveOutExpired(ctx); err != nil {
			return nil, err
		}
		if err := c.readTable(ctx, logged, inPart, result); err != nil {
			return nil, err
		}
		if !withExtra {
			continue
		}
		if err := c.findExtra(ctx, logged, &result.extra); err != nil {
			return nil, err
		}
	}
	return result, nil
}

func (c *comparison) filter() string { return streams.EventSubject(c.tenant, "transaction.*") }

func (c *comparison) key(eventID string) eventKey {
	return eventKey{maphash.String(c.seeds[0], eventID), maphash.String(c.seeds[1], eventID)}
}

// movement is a digest of what a transaction moves, and between whom.
func (c *comparison) movement(units []byte, from, to, currency string) uint64 {
	if n, err := amount.ParseInteger(units); err == nil {
		units = n.Append(nil, 10)
	}
	return maphash.Comparable(c.seeds[0], [4]string{string(units), from, to, currency})
}

// blnkTransaction returns the entry of a message that is a transaction which has a row, or nil.
func blnkTransaction(msg *store.Message) *eventlog.Entry {
	entry, err := eventlog.Read(msg)
	if err != nil || entry.Event.Source != eventlog.BlnkSource || !Gives(entry.Event.Type) {
		return nil
	}
	return entry
}

// findStart decides which rows the log should have, and returns the sequence from which to look for them.
func (c *comparison) findStart(ctx context.Context) (from uint64, err error) {
	if c.firstLogged, err = c.firstWebhookRow(ctx); err != nil {
		return 0, err
	}
	switch {
	case c.before != nil:
		c.floor = min(c.firstLogged, c.before.lowestLacked())
	case !c.since.IsZero():
		c.firstLogged = 0
	case c.firstLogged == math.MaxInt64:
		return 0, ErrNoStart
	default:
		c.floor = c.firstLogged
	}
	if c.since.IsZero() {
		return 1, nil
	}
	if err := c.raiseFloor(ctx, c.since); err != nil {
		return 0, err
	}
	return c.log.FirstAfter(ctx, c.since.Add(-clockSkew))
}

// firstWebhookRow returns the lowest row id among the log's first transactions that
// came by webhook, or the highest possible id if the log did not begin with webhooks.
// If the source's first start is not known, the transactions from the database count too.
func (c *comparison) firstWebhookRow(ctx context.Context) (id int64, err error) {
	const enough = 100 // webhooks come out of order, so the very first is not always the lowest
	var ids []string
	for msg, err := range c.log.Scan(ctx, c.filter(), 1) {
		if err != nil {
			return 0, err
		}
		entry := blnkTransaction(msg)
		if entry == nil {
			continue
		}
		if (entry.Generation != 0 && c.before != nil) || len(ids) == enough {
			break
		}
		ids = append(ids, entry.TransactionID())
	}
	err = c.db.queryRow(ctx, "find the first transaction", "SELECT coalesce(min(id + 0), $2::bigint) FROM "+transactionsTable+" WHERE transaction_id = ANY($1::text[])",
		[]any{ids, int64(math.MaxInt64)}, &id)
	return id, err
}

// raiseFloor leaves out the rows before the first that was created at the time or later. It goes
// by id from there, because a scheduled transaction is applied long after its created_at.
func (c *comparison) raiseFloor(ctx context.Context, t time.Time) error {
	ctx, cancel := context.WithTimeout(ctx, scanTimeout)
	defer cancel()
	err := c.db.conn.QueryRow(ctx, "SELECT coalesce(min(id), $3::bigint) FROM "+transactionsTable+" WHERE id >= $1::bigint AND created_at >= $2::timestamp",
		c.floor, t.UTC().Format("2006-01-02 15:04:05.999999"), int64(math.MaxInt64)).Scan(&c.floor)
	if err != nil {
		return fmt.Errorf("find the first transaction since %s: %w", t.Format(time.RFC3339), err)
	}
	return nil
}

// leaveOutExpired raises the floor past the rows whose events retention may have removed.
func (c *comparison) leaveOutExpired(ctx context.Context) error {
	log, err := c.log.Info(ctx)
	if err != nil || log.State.FirstSeq <= 1 {
		return err
	}
	return c.raiseFloor(ctx, log.TimeStamp.Add(-log.Config.MaxAge+min(clockSkew, log.Config.MaxAge/10)))
}

func (c *comparison) readLog(ctx context.Context, from uint64, inPart func(eventKey) bool) (map[eventKey]loggedEvent, error) {
	logged := map[eventKey]loggedEvent{}
	for msg, err := range c.log.Scan(ctx, c.filter(), from) {
		if err != nil {
			return nil, err
		}
		entry := blnkTransaction(msg)
		if entry == nil {
			continue
		}
		if key := c.key(entry.Event.ID); inPart(key) {
			text := func(name string) string {
				value, _ := rawjson.Text(rawjson.Field(entry.Event.Data, name))
				return value
			}
			movement := c.movement(rawjson.Field(entry.Event.Data, "precise_amount"), text("source"), text("destination"), text("currency"))
			logged[key] = loggedEvent{sequence: entry.Sequence, movement: movement}
		}
	}
	return logged, nil
}

// readTable looks for each row in logged, and removes from it those that it finds.
func (c *comparison) readTable(ctx context.Context, logged map[eventKey]loggedEvent, inPart func(eventKey) bool, result *comparisonResult) error {
	query := "SELECT id, transaction_id, status, precise_amount, source, destination, currency FROM " + transactionsTable + " WHERE id >= $1::bigint ORDER BY id"
	for next, err := range selectRows[transactionRow](ctx, c.db, query, c.floor) {
		if err != nil {
			return err
		}
		r := next.row
		key := c.key(r.eventID())
		if r.eventType() == "" || !inPart(key) {
			continue
		}
		found, inLog := logged[key]
		delete(logged, key)
		switch {
		case !inLog && r.ID < c.firstLogged && (c.before == nil || !c.before.lacks(r.ID)):
			continue
		case !inLog:
			result.missing.add("%s (%s)", r.TransactionID, r.Status)
			result.missingRows.Add(bit(r.ID))
		case found.movement != c.movement([]byte(r.PreciseAmount), r.Source, r.Destination, r.Currency):
			result.different.add("%s at sequence %d: Blnk has %s %s from %s to %s", r.TransactionID, found.sequence, r.PreciseAmount, r.Currency, r.Source, r.Destination)
		}
		result.compared++
	}
	return nil
}

// findExtra takes the events that matched no row that was compared, and reports those that match none at all.
func (c *comparison) findExtra(ctx context.Context, unmatched map[eventKey]loggedEvent, extra *Findings) error {
	var sequences []uint64
	for e := range maps.Values(unmatched) {
		if e.sequence <= c.logEnd {
			sequences = append(sequences, e.sequence)
		}
	}
	slices.Sort(sequences)
	for some := range slices.Chunk(sequences, source.MaxBatch) {
		// Only the names are kept, since events can be large.
		var ids, statuses []string
		for _, sequence := range some {
			msg, err := c.log.Get(ctx, sequence)
			if errors.Is(err, store.ErrNotFound) {
				continue // retention has just removed it
			}
			if err != nil {
				return err
			}
			if entry := blnkTransaction(msg); entry != nil {
				ids, statuses = append(ids, entry.TransactionID()), append(statuses, strings.ToUpper(strings.TrimPrefix(entry.Event.Type, "transaction.")))
			}
		}
		absent, err := c.db.absentTransactions(ctx, ids, statuses)
		if err != nil {
			return err
		}
		for _, name := range absent {
			extra.add("%s", name)
		}
	}
	return nil
}

// absentTransactions names those of the pairs of transaction_id and status that no row has.
func (db *database) absentTransactions(ctx context.Context, ids, statuses []string) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, source.QueryTimeout)
	defer cancel()
	rows, _ := db.conn.Query(ctx, `SELECT e.id || ' (' || e.status || ')' FROM unnest($1::text[], $2::text[]) AS e(id, status)
		WHERE NOT EXISTS (SELECT FROM `+transactionsTable+` t WHERE t.transaction_id = e.id AND upper(t.status) = e.status)`, ids, statuses)
	absent, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		return nil, fmt.Errorf("look for the log's transactions in %s: %w", transactionsTable, err)
	}
	return absent, nil
}
