package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func newChanges() *cobra.Command {
	var limit int
	var refused bool
	command := operate(&cobra.Command{
		Use:   "changes",
		Short: "List who changed what, newest first",
		Long: "Lists the changes to endpoints, hooks, monitors and keys, the readings of secrets, and the replays, retries, skips,\n" +
			"restores and accepted losses. A tenant's key sees only that tenant's.",
		Example: "  ledgerhook changes --tenant acme --since 7d\n  ledgerhook changes --limit 0 --json > changes.json",
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, o *operator) error {
		if limit < 0 {
			return usagef("--limit must be 0 or more")
		}
		params := o.params()
		params.Set("refused", strconv.FormatBool(refused))
		found, err := collect[client.Change](ctx, o, "/v1/changes", params, limit)
		if err != nil {
			return err
		}
		o.warnIfEmptyRange(len(found))
		return o.show(found, func() { printChanges(o, found) })
	})
	flags := command.Flags()
	flags.String("tenant", "", "only this tenant's changes")
	flags.BoolVar(&refused, "refused", false, "also list the requests that were begun and then refused")
	flags.IntVar(&limit, "limit", 50, "the most to show; 0 is all")
	return withFilters(command, "since", "until")
}

func printChanges(o *operator, found []client.Change) {
	if len(found) == 0 {
		fmt.Fprintln(o.errOut, "No changes are on record.")
	}
	for _, c := range found {
		heading := c.Action + " " + c.Object.ID
		if c.Tenant != "" {
			heading += " in " + c.Tenant
		}
		heading += " by " + changes.Who(c.Actor) + " from " + c.Actor.Address
		if c.Outcome != client.ChangeDone {
			heading += " (outcome: " + string(c.Outcome) + ")"
		}
		fmt.Fprintf(o.out, "%s  %s\n", terminal.Cell(c.Time), terminal.Clean(strings.Join(strings.Fields(heading), " ")))
		for _, line := range changes.Details(c) {
			fmt.Fprintln(o.out, "   ", terminal.Clean(line))
		}
	}
}
