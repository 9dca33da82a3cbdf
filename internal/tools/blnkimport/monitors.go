package blnkimport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/imported"
)

// workers is how many monitors are imported at once. It is small because Blnk is a ledger in use.
const workers = 4

// A listedMonitor is what can be used of an entry in Blnk's list, which leaves out the precision and the threshold.
type listedMonitor struct {
	ID        string    `json:"monitor_id"`
	BalanceID string    `json:"balance_id"`
	Created   time.Time `json:"created_at"`
}

// A blnkMonitor is a monitor that was read by its id.
type blnkMonitor struct {
	listedMonitor
	Description string        `json:"description"`
	Condition   blnkCondition `json:"condition"`
}

func (i *Import) importMonitors(ctx context.Context) error {
	var listed []listedMonitor
	err := i.From.get(ctx, "/balance-monitors", &listed)
	if mustStop(err) {
		return err
	}
	if err != nil {
		i.report.Errors = append(i.report.Errors, fmt.Sprintf("cannot list Blnk's monitors: %v", err))
		return nil
	}
	slices.SortFunc(listed, func(a, b listedMonitor) int { return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.ID, b.ID)) })
	items := make([]Item, len(listed))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(workers)
	// One balance's monitors go in turn, so that its limit is exact and a dry run refuses the same ones.
	for _, positions := range groupByBalance(listed) {
		if ctx.Err() != nil {
			break
		}
		group.Go(func() error {
			created := 0
			for _, n := range positions {
				items[n].ID = listed[n].ID
				if err := i.importMonitor(ctx, &items[n], created); err != nil {
					return err
				}
				if items[n].Outcome == imported.Created {
					created++
				}
			}
			return nil
		})
	}
	err = group.Wait()
	i.report.Monitors = slices.DeleteFunc(items, func(item Item) bool { return item.Outcome == "" })
	return err
}

// groupByBalance returns, for each balance, the positions of its monitors in the list.
func groupByBalance(listed []listedMonitor) map[string][]int {
	groups := map[string][]int{}
	for n, m := range listed {
		groups[m.BalanceID] = append(groups[m.BalanceID], n)
	}
	return groups
}

// importMonitor fills in an item that has only its id. It returns only a *stopError.
func (i *Import) importMonitor(ctx context.Context, item *Item, created int) error {
	// The id becomes part of a path at Blnk too.
	if err := imported.CheckID(item.ID); err != nil {
		return item.fail(err)
	}
	var m blnkMonitor
	err := i.From.get(ctx, "/balance-monitors/"+item.ID, &m)
	if refused, ok := errors.AsType[*refusal](err); ok && refused.code == "BAL_MONITOR_NOT_FOUND" {
		item.Outcome, item.Reason = Skipped, "it was deleted in Blnk during the import"
		return nil
	}
	if err != nil {
		return item.fail(err)
	}
	condition, warnings, err := m.Condition.convert()
	if err != nil {
		return item.fail(err)
	}
	item.Summary = fmt.Sprintf("%.40s %.10s %.60s on %.128s", condition.Field, condition.Operator, condition.Value, m.BalanceID)
	item.Warnings = warnings
	return i.store(ctx, "monitors", item, &monitor.ImportRequest{
		BalanceID: m.BalanceID, Condition: condition, Description: m.Description, Trigger: i.Trigger, Created: m.Created, Options: i.options(created),
	})
}
