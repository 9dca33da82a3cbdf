package blnkdb

import (
	"context"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
)

// catchUp publishes the new rows that were committed before the slot's start. It reads
// them in one snapshot and in the order of their ids, which is each balance's own order.
func (f *follower) catchUp(ctx context.Context, logEnd uint64) error {
	cp := f.checkpoint
	if cp.CatchUp == "" {
		return nil
	}
	read, err := f.db.beginSnapshot(ctx)
	if err != nil {
		return err
	}
	sent := 0
	rows := batcher{flush: func(batch []change) error {
		if err := f.publish(ctx, batch); err != nil {
			return err
		}
		sent += len(batch)
		if f.progressed {
			f.session.Working(source.CatchingUp)
		}
		if time.Since(f.saved) < source.SaveEvery {
			return nil
		}
		return f.save(ctx)
	}}
	add := func(c change) error {
		c.mark.Read = read
		return rows.add(c)
	}
	if err := f.findNewBalances(ctx, add); err != nil {
		return err
	}
	if cp.CatchUp == byLog {
		err = f.findTransactionsByLog(ctx, logEnd, add)
	} else {
		err = f.findTransactionsByID(ctx, add)
	}
	if err == nil {
		err = rows.finish()
	}
	if err == nil && cp.CatchUp == byLog {
		err = f.notePresentRows(ctx) // all that the snapshot has is in the log now
	}
	if err == nil {
		err = f.db.endSnapshot(ctx)
	}
	if err != nil {
		return fmt.Errorf("catch up from Blnk's tables: %w", err)
	}
	cp.CatchUp, cp.Overlap = "", max(cp.Overlap, read)
	f.session.Log.Info("caught up from Blnk's tables", "rows", sent)
	return f.save(ctx)
}

// lackedRows is the query for the rows of a table that a set lacks, with its arguments.
func lackedRows(table string, set *rowSet) (query string, firsts, lasts []int64) {
	for _, gap := range set.Gaps {
		firsts, lasts = append(firsts, gap[0]), append(lasts, gap[1])
	}
	return fmt.Sprintf(`SELECT t.* FROM unnest($1::bigint[], $2::bigint[]) AS gap(first, last) JOIN %s t ON t.id BETWEEN gap.first AND gap.last
		UNION ALL SELECT * FROM %[1]s WHERE id > %d ORDER BY id`, table, set.Max), firsts, lasts
}

func (f *follower) findNewBalances(ctx context.Context, add func(change) error) error {
	query, firsts, lasts := lackedRows(balancesTable, &f.checkpoint.Balances)
	for next, err := range selectRows[balanceRow](ctx, f.db, query, firsts, lasts) {
		if err == nil {
			err = add(change{balance: next.row, created: true, size: next.size})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (f *follower) findTransactionsByID(ctx context.Context, add func(change) error) error {
	query, firsts, lasts := lackedRows(transactionsTable, &f.checkpoint.Transactions)
	for next, err := range selectRows[transactionRow](ctx, f.db, query, firsts, lasts) {
		if err == nil {
			err = add(change{transaction: next.row, size: next.size})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (f *follower) findTransactionsByLog(ctx context.Context, logEnd uint64, add func(change) error) error {
	c := comparison{db: f.db, js: f.appender.JetStream, tenant: f.checkpoint.Tenant, before: &f.checkpoint.Before, logEnd: logEnd}
	result, err := c.run(ctx)
	if err != nil {
		return err
	}
	if result.extra.Count > 0 {
		f.session.Incident(fmt.Sprintf("the log has %d transactions that Blnk's database no longer has, and receivers have been told of them; "+
			"`ledgerhook blnk check` lists them", result.extra.Count))
	}
	return f.db.eachTransaction(ctx, result.missingRows, add)
}

// A batcher gathers changes into batches of the size that can be published together.
type batcher struct {
	flush func([]change) error
	batch []change
	size  int
}

func (b *batcher) add(c change) error {
	b.batch, b.size = append(b.batch, c), b.size+c.size
	if len(b.batch) < source.MaxBatch && b.size < source.MaxBatchBytes {
		return nil
	}
	return b.finish()
}

// finish flushes what has been gathered.
func (b *batcher) finish() error {
	batch := b.batch
	b.batch, b.size = nil, 0
	return b.flush(batch)
}
