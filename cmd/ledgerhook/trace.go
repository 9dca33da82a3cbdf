package main

import (
	"cmp"
	"context"
	"fmt"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func newTrace() *cobra.Command {
	return withFilters(operate(&cobra.Command{
		Use:   "trace ID",
		Short: "Show all that happened to a payment or an event",
		Long: "Finds the events that have ID as their id or webhook-id, or as the transaction_id, id or reference in their data,\n" +
			"and shows every attempt to deliver them. It searches all tenants unless --tenant names one.",
		Example: "  ledgerhook trace txn_1\n  ledgerhook trace INV-2041 --tenant acme",
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, o *operator) error {
		var trace operations.Trace
		if err := o.get(ctx, "/v1/trace", url.Values{"id": {o.args[0]}}, &trace); err != nil {
			return err
		}
		if trace.Incomplete != nil {
			fmt.Fprintln(o.errOut, terminal.Clean("Older events may have this id too, because "+trace.Incomplete.Message+"."))
		}
		if trace.Truncated {
			o.warn([]string{fmt.Sprintf("these are only the newest %s with this id; 'ledgerhook events list --id ID --limit 0' lists all", plural(len(trace.Events), "event"))})
		}
		return o.show(trace, func() { printTrace(o, trace) })
	}), "tenant")
}

func printTrace(o *operator, trace operations.Trace) {
	line := func(format string, args ...any) { fmt.Fprintln(o.out, terminal.Clean(fmt.Sprintf(format, args...))) }
	headers := func(indent string, a client.Attempt) {
		for _, header := range a.ResponseHeaders.Lines() {
			line("%s%s", indent, header)
		}
	}
	for _, check := range trace.Checks {
		line("Checked by %s at %s: %s", check.Endpoint, terminal.Cell(check.Time), describeAttempt(check))
		headers("  ", check)
	}
	for i, e := range trace.Events {
		if i+len(trace.Checks) > 0 {
			line("")
		}
		line("#%d %s, tenant %s, stored %s", e.Sequence, e.Type, e.Tenant, terminal.Cell(e.Stored))
		line("  id %s from %s, sent as %s", e.ID, e.Source, e.WebhookID)
		line("  %s", terminal.JSON(e.Data))
		if e.Uncounted != "" {
			line("  left out of the balances: %s", e.Uncounted)
		}
		if e.Warning != "" {
			line("  counted with a warning: %s", e.Warning)
		}
		if len(e.Deliveries) == 0 {
			line("  no endpoint was owed it")
		}
		for _, d := range e.Deliveries {
			switch {
			case !d.Next.IsZero():
				line("  %s: %s; the next attempt is due at %s", d.Endpoint, d.Outcome, terminal.Cell(d.Next))
			case d.Outcome == "waiting":
				line("  %s: waiting; no attempt is on record", d.Endpoint)
			default:
				line("  %s: %s", d.Endpoint, d.Outcome)
			}
			for _, a := range d.History {
				if a.Number == 0 {
					line("    %s  %s", terminal.Cell(a.Time), a.Error)
				} else {
					line("    %s  %s %d: %s", terminal.Cell(a.Time), cmp.Or(a.Cause, "attempt"), a.Number, describeAttempt(a))
					headers("      ", a)
				}
			}
		}
	}
}
