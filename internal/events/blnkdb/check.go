package blnkdb

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// stalledAfter is how long Check waits for a service that makes no progress.
	stalledAfter = 30 * time.Second
	// webhookGrace is how long Blnk gets to send its webhooks about the latest commits.
	webhookGrace = 3 * time.Second
)

// CheckOptions narrow a Check, or let it change something.
type CheckOptions struct {
	// Since leaves out the transactions that were created before it.
	Since time.Time
	// Repair publishes the transactions that the log lacks, and the balances that differ.
	Repair bool
}

// A Report is the result of a Check.
type Report struct {
	// Source is the state of the ledger-source service, and is empty if only webhooks feed the log.
	Source source.State `json:"source,omitzero"`

	Transactions int `json:"transactions_compared"`
	// Missing are in Blnk and not in the log, and Extra the other way round. Different
	// are in both, with another amount, currency, source or destination.
	Missing   Findings `json:"missing"`
	Different Findings `json:"different"`
	Extra     Findings `json:"extra"`

	Balances          int      `json:"balances_compared"`
	DifferentBalances Findings `json:"different_balances"`
	// Moving balances changed while they were compared, so nothing can be said of them.
	Moving int `json:"balances_moving"`
	// Unopened balances have had no opening values. That is a difference only if the database is followed.
	Unopened int `json:"balances_unopened"`

	RepairedTransactions int `json:"repaired_transactions"`
	RepairedBalances     int `json:"repaired_balances"`
	// Notes are about rows that a repair could not send whole.
	Notes Findings `json:"notes,omitzero"`
}

// Differences counts those that remain after any repair.
func (r *Report) Differences() int {
	return r.Missing.Count - r.RepairedTransactions + r.Different.Count + r.Extra.Count + r.DifferentBalances.Count - r.RepairedBalances
}

type checker struct {
	db       *database
	js       jetstream.JetStream
	config   *Config
	options  CheckOptions
	balances *balance.Store
	report   Report

	// record and checkpoint are the source's. checkpoint is nil unless it answers for the tenant.
	record     source.Record
	checkpoint *checkpoint
}

// Check compares Blnk's tables with the log and the stored balances, while everything runs.
// It needs only to read the tables, so it also serves where the log is fed by webhooks.
func Check(ctx context.Context, js jetstream.JetStream, config *Config, options CheckOptions) (*Report, error) {
	db, err := openDatabase(ctx, config.Database)
	if err != nil {
		return nil, err
	}
	defer db.close()
	c := &checker{db: db, js: js, config: config, options: options, balances: balance.NewStore(js)}
	if err := c.checkTransactions(ctx); err != nil {
		return nil, err
	}
	if err := c.checkBalances(ctx); err != nil {
		return nil, err
	}
	return &c.report, nil
}

func (c *checker) checkTransactions(ctx context.Context) error {
	log, err := store.NewStream(c.js, streams.Log).Info(ctx)
	if err != nil {
		return err
	}
	read, err := c.db.beginSnapshot(ctx)
	if err != nil {
		return err
	}
	if err := c.awaitEvents(ctx); err != nil {
		return err
	}
	compare := comparison{db: c.db, js: c.js, tenant: c.config.Tenant, since: c.options.Since, logEnd: log.State.LastSeq}
	// A source that is disconnected still knows which rows were there before its first start.
	last, err := readCheckpoint(&c.record)
	if err != nil {
		return err
	}
	if last != nil && last.Tenant == c.config.Tenant {
		compare.before = &last.Before
	}
	result, err := compare.run(ctx)
	if err != nil {
		return err
	}
	c.report.Transactions, c.report.Missing, c.report.Different, c.report.Extra = result.compared, result.missing, result.different, result.extra
	if c.options.Repair {
		rows := batcher{flush: func(batch []change) error {
			n, err := c.repair(ctx, batch, read)
			c.report.RepairedTransactions += n
			return err
		}}
		if err := c.db.eachTransaction(ctx, result.missingRows, rows.add); err != nil {
			return err
		}
		if err := rows.finish(); err != nil {
			return err
		}
	}
	return c.db.endSnapshot(ctx)
}

// repair publishes rows, and returns how many. Their marks tell a source that is
// stopped, and still has them in its slot, not to publish them again.
func (c *checker) repair(ctx context.Context, batch []change, read lsn) (int, error) {
	e := encoder{appender: source.Appender{JetStream: c.js}, tenant: c.config.Tenant, incident: func(text string) { c.report.Notes.add("%s", text) }}
	if c.checkpoint != nil {
		e.appender.Token, e.generation = c.record.Token, c.checkpoint.Generation
	}
	var msgs []*nats.Msg
	for _, next := range batch {
		next.mark.Read = read
		next.markNewRow()
		var msg *nats.Msg
		if next.transaction != nil {
			msg = e.transaction(&next)
		} else {
			msg = e.balance(&next, fmt.Sprint("repair ", time.Now().UnixNano()))
		}
		if msg != nil {
			msgs = append(msgs, msg)
		}
	}
	if _, err := e.appender.Append(ctx, msgs); err != nil {
		return 0, fmt.Errorf("repair: %w", err)
	}
	return len(msgs), nil
}

// awaitEvents waits until what Blnk has committed so far should be in the log. It does
// not wait for a source that is stopped or failing: its backlog is then the difference.
func (c *checker) awaitEvents(ctx context.Context) error {
	if err := c.readSource(ctx); err != nil {
		return err
	}
	if c.checkpoint == nil {
		backoff.Sleep(ctx, webhookGrace)
		return ctx.Err()
	}
	// With synchronous_commit off, the WAL of a commit is flushed up to 600 ms later.
	backoff.Sleep(ctx, 700*time.Millisecond)
	_, target, err := c.db.walEnd(ctx)
	if err != nil {
		return err
	}
	return await(ctx, "the ledger-source service has not read Blnk's latest commits", func() (progress string, done bool, err error) {
		if err := c.readSource(ctx); err != nil || c.checkpoint == nil {
			return "", true, err
		}
		cp := c.checkpoint
		idle := c.report.Source == source.Stopped || c.report.Source == source.Failing
		caughtUp := cp.LSN >= target && !cp.NewSlot && cp.CatchUp == "" && cp.Load == nil
		return fmt.Sprint(cp.LSN, cp.Last, cp.Transactions.Max, cp.Balances.Max, cp.Load), idle || caughtUp, nil
	})
}

func (c *checker) readSource(ctx context.Context) (err error) {
	if c.record, err = source.NewStore(c.js).Get(ctx, source.Blnk); err != nil {
		return err
	}
	c.checkpoint, c.report.Source = nil, ""
	if !c.record.Follows(c.config.Tenant) {
		return nil
	}
	c.report.Source = c.record.State()
	c.checkpoint, err = readCheckpoint(&c.record)
	return err
}

// await polls until done, and gives up once the progress has stayed the same for stalledAfter.
func await(ctx context.Context, stalled string, poll func() (progress string, done bool, err error)) error {
	last, moved := "", time.Now()
	for {
		progress, done, err := poll()
		if err != nil || done {
			return err
		}
		if progress != last {
			last, moved = progress, time.Now()
		}
		if time.Since(moved) > stalledAfter {
			return fmt.Errorf("cannot compare yet: %s, and has made no progress for %s; see `ledgerhook status`", stalled, stalledAfter)
		}
		if !backoff.Sleep(ctx, 100*time.Millisecond) {
			return ctx.Err()
		}
	}
}
