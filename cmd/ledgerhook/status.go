package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

func newStatus() *cobra.Command {
	var watch bool
	command := operate(&cobra.Command{Use: "status", Short: "Show each endpoint's backlog, failures and state, and when storage will be full", Args: cobra.NoArgs},
		func(ctx context.Context, o *operator) error {
			for {
				var status operations.Status
				err := o.get(ctx, "/v1/status", o.params(), &status)
				if err == nil {
					err = o.show(status, func() { printStatus(o, status, watch) })
				}
				if watch && ctx.Err() != nil {
					return nil //nolint:nilerr // an interrupt is the normal way to end --watch
				}
				if err == nil && !watch {
					return statusError(status)
				}
				if err != nil || !backoff.Sleep(ctx, 2*time.Second) {
					return err
				}
			}
		})
	command.Flags().BoolVarP(&watch, "watch", "w", false, "show it again every 2 seconds")
	return withFilters(command, "tenant", "endpoint")
}

// statusError returns an error if something is lost, halted or unaccounted for. A backlog is not an error, and nor
// is a forecast.
func statusError(status operations.Status) error {
	if len(status.Halted) > 0 {
		return fmt.Errorf("some work is halted: %s", terminal.Clean(status.Halted[0]))
	}
	if len(status.Damage) == 0 && status.Audit != nil && status.Audit.Unaccounted > 0 {
		return fmt.Errorf("deliveries unaccounted for: %d; 'ledgerhook audit' names them", status.Audit.Unaccounted)
	}
	return damageError(status.Damage)
}

func printStatus(o *operator, status operations.Status, clearFirst bool) {
	if clearFirst && terminal.Is(o.out) {
		fmt.Fprint(o.out, "\x1b[H\x1b[2J")
	}
	if log := status.Log; log != nil {
		size := fmt.Sprintf("%.1f MiB", float64(log.Bytes)/(1<<20))
		if log.MaxBytes > 0 {
			size += fmt.Sprintf(" (%.0f%% of its limit)", 100*float64(log.Bytes)/float64(log.MaxBytes))
		}
		fmt.Fprintf(o.out, "Log: %d events up to sequence %d, %s, kept for %s. Set aside: %d.\n\n",
			log.Events, log.Last, size, terminal.Cell(time.Duration(log.Retention)*time.Second), log.SetAside)
	}
	if terminal.Is(o.out) {
		printCapacity(o.out, status.Capacity)
	} else {
		printCapacity(o.errOut, status.Capacity) // a script would take its rows for endpoints
	}
	for _, reason := range status.Halted {
		fmt.Fprintf(o.out, "Halted: %s\n\n", terminal.Clean(reason))
	}
	for _, warning := range status.Warnings {
		fmt.Fprintf(o.out, "Warning: %s\n\n", terminal.Clean(warning))
	}
	printDamage(o.out, status.Damage)
	printStanding(o, status.Audit)
	if task := status.BalancesPreparing; task != nil {
		fmt.Fprintf(o.out, "The balances and their monitors are waiting for this: %s\n\n", terminal.Clean(task.String()))
	}
	printSources(o, status.Sources)
	printMail(o, status.Mail)
	// List the endpoints with the largest backlog first, and among equals those with the most failed deliveries.
	slices.SortStableFunc(status.Endpoints, func(a, b operations.EndpointStatus) int {
		return cmp.Or(cmp.Compare(b.Backlog, a.Backlog), cmp.Compare(b.Failed, a.Failed))
	})
	table := terminal.NewTable(o.out, "ENDPOINT", "TENANT", "STATE", "BACKLOG", "RETRYING", "OLDEST", "FAILED", "URL")
	for _, e := range status.Endpoints {
		var age any = "-"
		if !e.Oldest.IsZero() {
			age = max(time.Since(e.Oldest), 0).Round(time.Second)
		}
		table.Row(e.ID, e.Tenant, e.State, e.Backlog, e.Retries, age, e.Failed, cmp.Or(e.URL, string(e.Mode)))
	}
	table.Flush()
	for _, e := range status.Endpoints {
		if e.Blocked > 0 {
			waiting := fmt.Sprint(e.Blocked, " events wait")
			if e.Blocked == 1 {
				waiting = "1 event waits"
			}
			fmt.Fprintf(o.out, "%s: %s for an earlier one with the same key; 'ledgerhook skip' gives up on one that is stuck.\n", e.ID, waiting)
		}
		if e.Warning != "" {
			fmt.Fprintf(o.out, "%s: %s.\n", e.ID, e.Warning)
		}
		if e.Reason != "" {
			fmt.Fprintln(o.out, terminal.Clean(fmt.Sprintf("%s is %s: %s", e.ID, e.State, e.Reason)))
		}
	}
	if status.IndexBehind > 0 {
		fmt.Fprintf(o.out, "The counts are %d messages behind.\n", status.IndexBehind)
	}
	if status.Incomplete != nil {
		fmt.Fprintln(o.out, terminal.Clean("The counts may be too low, because "+status.Incomplete.Message+"."))
	}
}

func printStanding(o *operator, standing *audit.Standing) {
	if standing == nil {
		return
	}
	if standing.Problem != "" {
		fmt.Fprintf(o.out, "The continuous audit is stuck at sequence %d: %s\n\n", standing.Sequence, terminal.Clean(standing.Problem))
	}
	if standing.Behind > 0 {
		fmt.Fprintf(o.out, "The continuous audit is catching up, with %d events to go.\n\n", standing.Behind)
	}
	if standing.Unaccounted > 0 || standing.Resent > 0 {
		fmt.Fprintf(o.out, "The continuous audit has sent %d deliveries again, and %d are still unaccounted for.\n\n", standing.Resent, standing.Unaccounted)
	}
}

func printSources(o *operator, sources []source.Status) {
	if len(sources) == 0 {
		return
	}
	table := terminal.NewTable(o.out, "SOURCE", "STATE", "LAG", "HELD WAL", "BAD ROWS", "DATABASE")
	for _, s := range sources {
		retainedWAL, bad := s.HeldWALText(), ""
		if s.Name == source.Outbox {
			retainedWAL, bad = "", fmt.Sprint(s.BadRows)
		}
		table.Row(s.Name, s.State, s.LagText(), retainedWAL, bad, s.Database)
	}
	table.Flush()
	for _, s := range sources {
		if problem := s.Problem(); problem != "" {
			fmt.Fprintf(o.out, "%s: %s\n", s.Name, terminal.Clean(problem))
		}
		if s.Incidents > 0 {
			fmt.Fprintf(o.out, "%s: incident %d, at %s: %s\n", s.Name, s.Incidents, terminal.Cell(s.IncidentAt), terminal.Clean(s.Incident))
		}
	}
	fmt.Fprintln(o.out)
}
