package blnkdb

import (
	"context"
	"fmt"
	"slices"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
)

// maxSuspects is how many balances that differ at first sight wait together for their second look.
const maxSuspects = 50_000

// checkBalances compares every balance. One that differs may only have an event on its
// way, so it is a difference only if its row is unchanged once those events have arrived.
func (c *checker) checkBalances(ctx context.Context) error {
	if err := c.awaitBalances(ctx); err != nil {
		return err
	}
	var suspects []*balanceRow
	for after, done := int64(0), false; !done; {
		rows, err := c.db.balancesAfter(ctx, after, source.MaxBatch)
		if err != nil {
			return err
		}
		differing, err := c.differing(ctx, rows)
		if err != nil {
			return err
		}
		for _, d := range differing {
			suspects = append(suspects, d.row)
		}
		c.report.Balances += len(rows)
		if done = len(rows) == 0; !done {
			after = rows[len(rows)-1].ID
		}
		if len(suspects) >= maxSuspects || (done && len(suspects) > 0) {
			if err := c.lookAgain(ctx, suspects); err != nil {
				return err
			}
			suspects = nil
		}
	}
	c.report.Balances -= c.report.Moving + c.report.Unopened
	return nil
}

// A balanceDifference is a row whose figures Ledgerhook does not have.
type balanceDifference struct {
	row *balanceRow
	// unopened is set if Ledgerhook has no figures at all.
	unopened bool
	text     string
}

func (c *checker) differing(ctx context.Context, rows []*balanceRow) (found []balanceDifference, err error) {
	ids := make([]string, len(rows))
	for i, r := range rows {
		ids[i] = r.BalanceID
	}
	stored, head, err := c.balances.Get(ctx, c.config.Tenant, ids...)
	if err != nil {
		return nil, fmt.Errorf("read the stored balances: %w", err)
	}
	for _, r := range rows {
		b := stored[r.BalanceID]
		state, unreadable := r.state()
		switch {
		case unreadable != nil:
			found = append(found, balanceDifference{row: r, text: fmt.Sprintf("%s: Blnk's row cannot be read: %v", r.BalanceID, unreadable)})
		case !head.Knows(b):
			found = append(found, balanceDifference{row: r, unopened: true, text: r.BalanceID + ": is not known in Ledgerhook"})
		case !b.Values.Equal(state.values):
			i := 0
			for b.Values[i].Cmp(state.values[i]) == 0 {
				i++
			}
			text := fmt.Sprintf("%s: %s is %s in Blnk and %s in Ledgerhook", r.BalanceID, balance.FieldNames()[i], state.values[i], b.Values[i])
			found = append(found, balanceDifference{row: r, text: text})
		}
	}
	return found, nil
}

func (c *checker) lookAgain(ctx context.Context, suspects []*balanceRow) error {
	if err := c.awaitEvents(ctx); err != nil {
		return err
	}
	if err := c.awaitBalances(ctx); err != nil {
		return err
	}
	var repaired []*balanceRow
	for rows := range slices.Chunk(suspects, source.MaxBatch) {
		found, err := c.differing(ctx, rows)
		if err != nil {
			return err
		}
		unchanged, err := c.unchanged(ctx, rows)
		if err != nil {
			return err
		}
		var wrong []change
		for _, d := range found {
			switch {
			case !unchanged.Contains(bit(d.row.ID)):
				c.report.Moving++
			case d.unopened && c.checkpoint == nil:
				c.report.Unopened++
			default:
				c.report.DifferentBalances.add("%s", d.text)
				wrong = append(wrong, change{balance: d.row})
			}
		}
		// A derived balance would stop following its transactions if it were given a balance.updated.
		if !c.options.Repair || c.checkpoint == nil {
			continue
		}
		read, _, err := c.db.walEnd(ctx)
		if err != nil {
			return err
		}
		if _, err := c.repair(ctx, wrong, read); err != nil {
			return err
		}
		for _, w := range wrong {
			repaired = append(repaired, w.balance)
		}
	}
	return c.countRepaired(ctx, repaired)
}

// countRepaired counts a balance only if the repair has taken effect, or the row has moved on since.
func (c *checker) countRepaired(ctx context.Context, repaired []*balanceRow) error {
	if err := c.awaitBalances(ctx); err != nil {
		return err
	}
	for rows := range slices.Chunk(repaired, source.MaxBatch) {
		found, err := c.differing(ctx, rows)
		if err != nil {
			return err
		}
		unchanged, err := c.unchanged(ctx, rows)
		if err != nil {
			return err
		}
		stillWrong := slices.DeleteFunc(found, func(d balanceDifference) bool { return !unchanged.Contains(bit(d.row.ID)) })
		c.report.RepairedBalances += len(rows) - len(stillWrong)
	}
	return nil
}

// unchanged returns the ids of the rows that the table still has with the same version and figures.
func (c *checker) unchanged(ctx context.Context, rows []*balanceRow) (*roaring64.Bitmap, error) {
	before, ids := map[int64]*balanceRow{}, make([]int64, len(rows))
	for i, r := range rows {
		before[r.ID], ids[i] = r, r.ID
	}
	now, err := c.db.balances(ctx, "id = ANY($1::bigint[])", ids)
	same := roaring64.New()
	for _, r := range now {
		if r.Version == before[r.ID].Version && r.Figures == before[r.ID].Figures {
			same.Add(bit(r.ID))
		}
	}
	return same, err
}

// awaitBalances waits until the stored balances have all that is in the log now.
func (c *checker) awaitBalances(ctx context.Context) error {
	start, err := c.balances.Progress(ctx)
	if err != nil {
		return err
	}
	return await(ctx, "the balance-monitor service is behind the log", func() (string, bool, error) {
		head, err := c.balances.Head(ctx)
		return fmt.Sprint(head.Sequence), head.Sequence >= start.LogSequence, err
	})
}
