package main

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func newTryFilter() *cobra.Command {
	var trial client.FilterTrial
	command := withTenant(operate(&cobra.Command{
		Use:     "try-filter FILTER",
		Short:   "Show which recent events a content filter would take",
		Example: `  ledgerhook endpoints try-filter --tenant acme '{"data":{"amount":{"$gte":100}}}'`,
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, o *operator) (err error) {
		trial.Filter, err = filterJSON("the filter", o.args[0])
		if err != nil {
			return err
		}
		result, err := o.TryFilter(ctx, trial)
		if err != nil {
			return err
		}
		return o.show(result, func() { printTrial(o, result) })
	}))
	command.Flags().StringSliceVar(&trial.Events, "events", nil, "try only these types and families")
	command.Flags().IntVar(&trial.Limit, "limit", 50, "how many of the latest events to try")
	return command
}

func printTrial(o *operator, result client.FilterResult) {
	table := terminal.NewTable(o.out, "SEQUENCE", "TENANT", "TYPE", "ID", "RESULT")
	for _, e := range result.Events {
		outcome := "filtered"
		if e.Matches {
			outcome = "matches"
		}
		table.Row(e.Sequence, e.Tenant, e.Type, e.ID, outcome)
	}
	table.Flush()
	fmt.Fprintf(o.out, "The filter takes %d of the latest %d events.\n", result.Matched, len(result.Events))
}

// filterJSON checks only that text is JSON, which it must be to be sent. The API checks the rest.
func filterJSON(name, text string) (filter json.RawMessage, err error) {
	if err := json.Unmarshal([]byte(text), &filter); err != nil {
		return nil, usagef("%s is not valid JSON: %v; put it in single quotes, so that the shell leaves it alone", name, err)
	}
	return filter, nil
}
