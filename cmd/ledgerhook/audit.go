package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

func newAudit() *cobra.Command {
	return withFilters(operate(&cobra.Command{
		Use:   "audit",
		Short: "Account for every delivery that is owed",
		Long: "Walks the log and the attempt log, and shows for each endpoint that owed = delivered + filtered + waiting + failed + expired.\n" +
			"It exits with 1 if anything is unaccounted for, which 'ledgerhook recover' then sends, and if storage\n" +
			"has lost something, until that has been accepted with 'ledgerhook damage accept'.",
		Args: cobra.NoArgs,
	}, func(ctx context.Context, o *operator) error {
		var report audit.Report
		if err := o.get(ctx, "/v1/audit", o.params(), &report); err != nil {
			return err
		}
		if report.Range.From > report.Range.To {
			o.warnIfEmptyRange(0)
		}
		if err := o.show(report, func() { printAudit(o, report) }); err != nil || report.IsClean() {
			return err
		}
		if err := damageError(report.Damage); err != nil {
			return err
		}
		return fmt.Errorf("deliveries unaccounted for: %d; 'ledgerhook recover --endpoint ID' sends them", report.Unaccounted)
	}), "tenant", "endpoint", "from-seq", "to-seq", "since", "until")
}

func printAudit(o *operator, report audit.Report) {
	titles := []any{"ENDPOINT", "TENANT", "OWED", "DELIVERED", "WAITING", "FAILED", "EXPIRED", "UNACCOUNTED"}
	// Scripts read the columns above by their positions, so this one comes last, and only where filters are used.
	if slices.ContainsFunc(report.Endpoints, func(a audit.Account) bool { return a.Filtered > 0 }) {
		titles = append(titles, "FILTERED")
	}
	table := terminal.NewTable(o.out, titles...)
	for _, a := range report.Endpoints {
		row := []any{a.ID, a.Tenant, a.Owed, a.Delivered, a.Waiting, a.Failed, a.Expired, a.Unaccounted, a.Filtered}
		table.Row(row[:len(titles)]...)
	}
	table.Flush()
	for _, a := range report.Endpoints {
		if a.Expired > 0 {
			fmt.Fprintf(o.out, "%s: retention removed these while they were owed: %s\n", a.ID, a.ExpiredSequences)
		}
		if len(a.LostSequences) > 0 {
			fmt.Fprintf(o.out, "%s: storage lost these while they were owed: %s\n", a.ID, a.LostSequences)
		}
		if a.Unaccounted > 0 {
			fmt.Fprintf(o.out, "%s: unaccounted for: %s\n", a.ID, a.UnaccountedSequences)
		}
	}
	if len(report.Lost) > 0 {
		fmt.Fprintf(o.out, "Sequences that storage has lost: %s\n", report.Lost)
	}
	printDamage(o.out, report.Damage)
	fmt.Fprintln(o.out, report.Summary())
}
