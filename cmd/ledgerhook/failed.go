package main

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

func newFailed() *cobra.Command {
	list := listing(&cobra.Command{Use: "list", Short: "List the deliveries that have run out of attempts"},
		"/v1/deliveries", url.Values{"outcome": {"failed"}}, 0,
		[]any{"ENDPOINT", "SEQ", "TENANT", "TYPE", "ATTEMPTS", "LAST", "STATUS", "ID"},
		func(d operations.Delivery) []any {
			return []any{d.Endpoint, d.Sequence, d.Tenant, d.Type, d.Attempts, d.Last, d.Status, d.EventID}
		})

	var sequence uint64
	var waiting bool
	again := operate(&cobra.Command{
		Use:   "retry",
		Short: "Give failed deliveries one more attempt",
		Long:  "Gives each failed delivery that the filters choose one more attempt. One that is delivered leaves the failed list.",
		Example: "  ledgerhook failed retry --endpoint global --since 2h\n  ledgerhook failed retry --endpoint global --seq 42\n" +
			"  ledgerhook failed retry --endpoint global --waiting",
		Args: cobra.NoArgs,
	}, func(ctx context.Context, o *operator) error { return retryDeliveries(ctx, o, sequence, waiting) })
	again.Flags().Uint64Var(&sequence, "seq", 0, "only the delivery of this sequence, whatever its state; needs --endpoint")
	again.Flags().BoolVar(&waiting, "waiting", false, "instead, send the endpoint's waiting retries now")
	filters := []string{"tenant", "endpoint", "events", "since", "until"}
	withFilters(again, filters...)
	for _, name := range filters[2:] {
		again.MarkFlagsMutuallyExclusive("seq", "waiting", name)
	}
	return newGroup("failed", "List and retry failed deliveries", withFilters(list, filters...), again)
}

func retryDeliveries(ctx context.Context, o *operator, sequence uint64, waiting bool) error {
	id, one := o.filter("endpoint"), o.flags.Changed("seq")
	if (one || waiting) && id == "" {
		return usagef("--seq and --waiting need --endpoint")
	}
	path := "/v1/endpoints/" + url.PathEscape(id)
	var queued operations.Queued
	var err error
	switch {
	case waiting:
		err = o.ask(ctx, http.MethodPost, path+"/retry-now", nil, &queued)
	case one:
		err = o.ask(ctx, http.MethodPost, fmt.Sprintf("%s/deliveries/%d/retry", path, sequence), nil, &queued)
	default:
		request := operations.RetryRequest{Endpoint: id, Type: o.filter("events"), Since: o.filter("since"), Until: o.filter("until")}
		err = o.ask(ctx, http.MethodPost, "/v1/deliveries/retry", request, &queued)
	}
	if err != nil {
		return err
	}
	if waiting {
		return o.show(queued, func() {
			fmt.Fprintf(o.out, "Brought forward: %d. 'ledgerhook status' shows how they fare.\n", queued.Count)
		})
	}
	left, failed, err := awaitManualAttempts(ctx, o)
	if err != nil {
		return err
	}
	return o.show(queued, func() {
		fmt.Fprintf(o.out, "Retried: %d. Still to be sent: %d. On the failed list now: %d.\n", queued.Count, left, failed)
		if queued.Expired > 0 {
			fmt.Fprintf(o.out, "%d more cannot be sent, because retention has removed their events.\n", queued.Expired)
		}
	})
}

// awaitManualAttempts polls the status until no manual retry can be sent, their number has not changed for 10
// seconds, or ctx ends. It returns how many manual retries are left, and how many deliveries are on the failed
// list.
func awaitManualAttempts(ctx context.Context, o *operator) (left uint64, failed int, err error) {
	for moved := time.Now(); ; {
		var status operations.Status
		if err := o.get(ctx, "/v1/status", url.Values{"endpoint": {o.filter("endpoint")}}, &status); err != nil {
			return 0, 0, err
		}
		before, sendable := left, false
		left, failed = 0, 0
		for _, e := range status.Endpoints {
			left, failed = left+e.Manual, failed+e.Failed
			sendable = sendable || (e.Manual > 0 && !e.State.Held())
		}
		if left != before {
			moved = time.Now()
		}
		if !sendable || time.Since(moved) > 10*time.Second || !backoff.Sleep(ctx, 200*time.Millisecond) {
			return left, failed, nil
		}
	}
}
