package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func newDeliveries() *cobra.Command {
	list := listing(&cobra.Command{
		Use: "list", Short: "List deliveries, the newest event first",
		Example: "  ledgerhook deliveries list --outcome waiting --since yesterday\n  ledgerhook deliveries list --id txn_1",
	}, "/v1/deliveries", nil, 50,
		[]any{"ENDPOINT", "SEQ", "OUTCOME", "ATTEMPTS", "STATUS", "TENANT", "TYPE", "LAST", "ID"},
		func(d client.Delivery) []any {
			return []any{d.Endpoint, d.Sequence, d.Outcome, d.Attempts, statusText(d.Status), d.Tenant, d.Type, d.Last, d.EventID}
		})
	var outcomes []string
	for _, state := range attempt.States() {
		outcomes = append(outcomes, string(state))
	}
	list.Flags().Var(newChoice(new(string), outcomes...), "outcome", "only those with this outcome, such as waiting, delivered or failed")

	withDelivery := func(name, short string, run func(context.Context, *operator, client.DeliveryDetail) error) *cobra.Command {
		command := &cobra.Command{Use: name + " ENDPOINT SEQUENCE", Short: short, Args: cobra.ExactArgs(2)}
		return withFilters(operate(command, func(ctx context.Context, o *operator) error {
			sequence, err := parseSequence(o.args[1])
			if err != nil {
				return err
			}
			var d client.DeliveryDetail
			if err := o.ask(ctx, http.MethodGet, fmt.Sprintf("/v1/endpoints/%s/deliveries/%d", url.PathEscape(o.args[0]), sequence), nil, &d); err != nil {
				return err
			}
			return run(ctx, o, d)
		}), "tenant")
	}
	return newGroup("deliveries", "List, inspect and retry single deliveries",
		withFilters(list, "tenant", "endpoint", "events", "id", "since", "until"),
		withDelivery("get", "Show a delivery, with its attempts and its body", showDelivery),
		withConfirmation(withDelivery("retry", "Send one delivery again, whatever its outcome", retryDelivery)),
	)
}

// statusText returns "" for an attempt that got no HTTP response.
func statusText(status int) string {
	if status == 0 {
		return ""
	}
	return fmt.Sprint(status)
}

func showDelivery(_ context.Context, o *operator, d client.DeliveryDetail) error {
	return o.show(d, func() {
		printFields(o.out, [][2]any{
			{"endpoint", d.Endpoint},
			{"sequence", d.Sequence},
			{"tenant", d.Tenant},
			{"type", d.Type},
			{"event id", d.EventID},
			{"webhook-id", d.WebhookID},
			{"transaction", d.Transaction},
			{"stored", d.Stored},
			{"outcome", d.Outcome},
			{"next attempt", d.Next},
		})
		if len(d.History) > 0 {
			fmt.Fprintln(o.out)
			table := terminal.NewTable(o.out, "TIME", "ATTEMPT", "CAUSE", "RESULT")
			for _, a := range d.History {
				table.Row(a.Time, a.Number, cmp.Or(a.Cause, "schedule"), describeAttempt(a))
			}
			table.Flush()
		}
		if d.Body != "" {
			fmt.Fprintf(o.out, "\n%s\n", terminal.Clean(d.Body))
		}
	})
}

func retryDelivery(ctx context.Context, o *operator, d client.DeliveryDetail) error {
	preview := fmt.Sprintf("This sends 1 delivery to %s: %s.", d.Endpoint, describeDelivery(d.Delivery))
	if d.Outcome == string(attempt.Delivered) {
		preview += " It has already been delivered, so the receiver gets it twice."
	}
	if err := o.confirm(ctx, preview); err != nil {
		return err
	}
	queued, err := o.RetryDelivery(ctx, d.Endpoint, d.Sequence)
	if err != nil {
		return err
	}
	if queued.Expired > 0 {
		return errors.New("nothing was sent, because retention has removed the event")
	}
	return o.show(queued, func() {
		next := fmt.Sprintf("'ledgerhook deliveries get %s %d'", d.Endpoint, d.Sequence)
		if queued.Count == 0 {
			o.warn([]string{"no attempt was added; " + next + " shows the delivery's state"})
			return
		}
		fmt.Fprintf(o.out, "Queued. %s shows the result.\n", next)
	})
}
