package main

import (
	"context"
	"fmt"
	"math/big"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// nextPage returns the query for the page after cursor, of a list of which have items are read. A limit of 0 is the whole list.
func nextPage(cursor string, have, limit int) client.PageQuery {
	if limit == 0 {
		return client.PageQuery{Cursor: cursor, Limit: operations.MaxLongLimit}
	}
	return client.PageQuery{Cursor: cursor, Limit: min(limit-have, operations.MaxLongLimit)}
}

func listBalances(ctx context.Context, o *operator, limit int) (err error) {
	if limit < 0 {
		return usagef("--limit must be 0 or more")
	}
	balances := []client.Balance{}
	var page client.BalancePage
	for more := true; more; more = page.Next != "" && len(balances) != limit {
		page, err = o.Balances(ctx, nextPage(page.Next, len(balances), limit))
		if err != nil {
			return err
		}
		balances = append(balances, page.Data...)
	}
	err = o.show(balances, func() { printBalances(o, balances) })
	if page.Next != "" {
		fmt.Fprintf(o.errOut, "These are the first %d by id; raise --limit for more.\n", limit)
	}
	o.warn(omittedBalances(page))
	return err
}

func printBalances(o *operator, balances []client.Balance) {
	var warnings []string
	table := terminal.NewTable(o.out, "ID", "BALANCE", "INFLIGHT")
	for _, b := range balances {
		table.Row(b.ID, figureText(b, b.Balance), figureText(b, b.InflightBalance))
		for _, warning := range b.Warnings {
			warnings = append(warnings, b.ID+": "+warning)
		}
	}
	table.Flush()
	o.noteIfEmpty(len(balances), "balances")
	o.warn(warnings)
}

// figureText returns one of b's figures with its unit, such as "19.99 USD".
func figureText(b client.Balance, figure string) string {
	units, isNumber := new(big.Int).SetString(figure, 10)
	if !isNumber {
		return figure
	}
	return amount.Format(units, b.Precision, b.Currency)
}

func omittedBalances(page client.BalancePage) (warnings []string) {
	if page.Rebuilding {
		warnings = append(warnings, "a rebuild is in progress, so balances may be missing or behind")
	}
	if page.Waiting > 0 {
		warnings = append(warnings, fmt.Sprintf("the list leaves out %s whose opening values are not known; "+
			"they come from balance.created, balance.snapshot or balance.updated", plural(page.Waiting, "balance")))
	}
	if page.Unnamed > 0 {
		warnings = append(warnings, fmt.Sprintf("the list leaves out %s, of any tenant, that an earlier release stored without ids; "+
			"each is listed after its next change, and 'ledgerhook balances get' finds it meanwhile", plural(page.Unnamed, "balance")))
	}
	return warnings
}
