package balancemonitor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/keyindex"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/streams"
)

// upgradeTime is how long after a migration the processes of the earlier release may still be at work. They fail
// their readiness once the stream has the new format, so raising it sooner would interrupt a rolling upgrade.
const upgradeTime = time.Hour

// A doubt is damage to the records of transactions that a turn has come across, for the next turn's checkup.
type doubt struct {
	err        error
	generation int
}

// load gets the Fold ready to apply events.
func (t *turn) load(ctx context.Context) error {
	isEmbedded, migrates := t.DataDir != "", t.fold.Head().NeedsMigration()
	if isEmbedded {
		if err := datadir.Dir(t.DataDir).RaiseFormat(); err != nil {
			return err
		}
	}
	if migrates {
		t.Log.Info("migrating the balances to format 2, which earlier releases cannot read")
	}
	if err := t.tasks.run(ctx, func(report func(balance.Task)) error { return t.fold.Load(ctx, t.keys, report) }); err != nil {
		return err
	}
	if migrates {
		t.Log.Info("the balances have format 2")
	}
	if isEmbedded || time.Since(t.fold.Head().Migrated) > upgradeTime {
		// The Head alone keeps an earlier release from counting, so the balances go on if this fails.
		if err := t.balances.RaiseStreamFormat(ctx); err != nil && ctx.Err() == nil {
			t.Log.Warn("the format in the balances' stream could not be raised, and is tried again tomorrow", "error", err)
		}
	}
	return nil
}

// showLongStart makes the service unready from its start if its local index lacks much, so that a rolling update
// keeps the replica that it replaces until then.
func (s *service) showLongStart(ctx context.Context) {
	head, err := s.balances.Head(ctx)
	if err != nil {
		return // the first turn reports it
	}
	if task := head.LongFill(s.keys); task != nil {
		s.tasks.show(ctx, *task)
	}
}

// noteDoubt takes the error that has ended a turn.
func (s *service) noteDoubt(err error, head balance.Head) {
	switch {
	case errors.Is(err, keyindex.ErrDamaged):
		s.Log.Warn(err.Error())
	case errors.Is(err, balance.ErrRecordsLost), errors.Is(err, balance.ErrDamaged):
		s.Log.Error("the balances' records are damaged, and are checked", "error", err)
		s.doubt = doubt{err: err, generation: head.Generation}
	}
}

// salvage is for intact balances whose records of transactions may not be, and which a rebuild would make unknown.
func (c *checkup) salvage(ctx context.Context, fold *balance.Fold) error {
	recordLoss := func() error {
		return c.addLostTransactions(ctx, fmt.Sprint("packs ", c.head.Generation, c.head.Revision), "has lost entries")
	}
	err := c.tasks.run(ctx, func(report func(balance.Task)) error { return fold.Salvage(ctx, c.keys, report, recordLoss) })
	if errors.Is(err, balance.ErrDamaged) {
		return c.rebuild(ctx, "The balances had lost the record of an open hold, or too many of transactions.")
	}
	if err != nil {
		return err
	}
	c.doubt = doubt{}
	return errBeginAgain
}

func (c *checkup) addLostTransactions(ctx context.Context, evidence, what string) error {
	return c.Damage.Add(ctx, evidence, damage.Incident{
		Stream: streams.Balances, Outcome: damage.Lost,
		Detail: "The balances are intact, but the record of which transactions they count " + what + ". " +
			"A transaction that is published again may be counted twice.",
	})
}
