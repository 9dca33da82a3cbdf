package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func newFailed() *cobra.Command {
	list := listing(&cobra.Command{Use: "list", Short: "List the deliveries that have run out of attempts"},
		"/v1/deliveries", url.Values{"outcome": {"failed"}}, 0,
		[]any{"ENDPOINT", "SEQ", "TENANT", "TYPE", "ATTEMPTS", "LAST", "STATUS", "ID"},
		func(d operations.Delivery) []any {
			return []any{d.Endpoint, d.Sequence, d.Tenant, d.Type, d.Attempts, d.Last, d.Status, d.EventID}
		})

	var sequence uint64
	var waiting, dryRun bool
	again := withConfirmation(operate(&cobra.Command{
		Use:   "retry",
		Short: "Give failed deliveries one more attempt",
		Long: "Gives each failed delivery that the filters choose one more attempt. One that is delivered leaves the failed list.\n" +
			"A delivery that still has retries to come is waiting, not failed. 'ledgerhook recover' sends both kinds.",
		Example: "  ledgerhook failed retry --endpoint global --since 2h\n  ledgerhook failed retry --endpoint global --seq 42\n" +
			"  ledgerhook failed retry --endpoint global --waiting",
		Args: cobra.NoArgs,
	}, func(ctx context.Context, o *operator) error {
		id, one := o.filter("endpoint"), o.flags.Changed("seq")
		switch {
		case (one || waiting) && id == "":
			return usagef("--seq and --waiting need --endpoint")
		case waiting:
			return retryWaiting(ctx, o, id, dryRun)
		case one:
			return retryOne(ctx, o, id, sequence)
		default:
			return retryFailed(ctx, o, id, dryRun)
		}
	}))
	again.Flags().Uint64Var(&sequence, "seq", 0, "only the delivery of this sequence, whatever its state; needs --endpoint")
	again.Flags().BoolVar(&waiting, "waiting", false, "instead, send the endpoint's waiting retries now")
	again.Flags().BoolVar(&dryRun, "dry-run", false, "count, and send nothing")
	filters := []string{"tenant", "endpoint", "events", "since", "until"}
	withFilters(again, filters...)
	for _, name := range filters[2:] {
		again.MarkFlagsMutuallyExclusive("seq", "waiting", name)
	}
	again.MarkFlagsMutuallyExclusive("seq", "dry-run")
	return newGroup("failed", "List and retry failed deliveries", withFilters(list, append(filters, "id")...), again)
}

func retryWaiting(ctx context.Context, o *operator, id string, dryRun bool) error {
	status, err := o.statusOf(ctx, id)
	if err != nil && !dryRun {
		// The count needs the index and the scope read, and the sending needs neither.
		err = confirmUncounted(ctx, o, "sends the waiting retries of "+id+" now", err)
	}
	if err != nil {
		return err
	}
	var queued operations.Queued
	for _, e := range status.Endpoints {
		queued.Count += e.Retries
	}
	if !dryRun && queued.Count > 0 {
		err = o.confirm(ctx, fmt.Sprintf("This sends %s to %s now, ahead of the retry schedule.", operations.CountEvents(queued.Count), id))
	}
	if !dryRun && err == nil {
		err = o.ask(ctx, http.MethodPost, "/v1/endpoints/"+url.PathEscape(id)+"/retry-now", nil, &queued)
	}
	if err != nil {
		return err
	}
	if queued.Count == 0 {
		o.warnOfNothingToSend(ctx, "no retry is waiting", id)
	}
	return o.show(queued, func() {
		if dryRun {
			fmt.Fprintf(o.out, "Would bring forward: %d.\n", queued.Count)
			return
		}
		fmt.Fprintf(o.out, "Brought forward: %d. 'ledgerhook status' shows how they fare.\n", queued.Count)
	})
}

func retryOne(ctx context.Context, o *operator, id string, sequence uint64) error {
	var queued operations.Queued
	if err := o.ask(ctx, http.MethodPost, fmt.Sprintf("/v1/endpoints/%s/deliveries/%d/retry", url.PathEscape(id), sequence), nil, &queued); err != nil {
		return err
	}
	return showRetried(ctx, o, queued)
}

func retryFailed(ctx context.Context, o *operator, id string, dryRun bool) error {
	request := operations.RetryRequest{Endpoint: id, Type: o.filter("events"), Since: o.filter("since"), Until: o.filter("until"), DryRun: true}
	var queued operations.Queued
	err := o.ask(ctx, http.MethodPost, "/v1/deliveries/retry", request, &queued)
	if refusal, ok := errors.AsType[*client.Error](err); ok && !dryRun && strings.HasPrefix(refusal.Message, "dry_run") {
		err = o.confirm(ctx, "The server is too old to count the failed deliveries before it sends them.")
	} else if err == nil && !dryRun && queued.Count > 0 {
		err = o.confirm(ctx, fmt.Sprintf("Failed deliveries that get one more attempt: %d.", queued.Count))
	}
	if err == nil && !dryRun {
		request.DryRun, queued = false, operations.Queued{}
		err = o.ask(ctx, http.MethodPost, "/v1/deliveries/retry", request, &queued)
	}
	if err != nil {
		return err
	}
	if queued.Count == 0 {
		o.warnOfNothingToSend(ctx, "no failed delivery matches", id)
	}
	if !dryRun {
		return showRetried(ctx, o, queued)
	}
	return o.show(queued, func() {
		fmt.Fprintf(o.out, "Would retry: %d.\n", queued.Count)
		printExpired(o, queued)
	})
}

func showRetried(ctx context.Context, o *operator, queued operations.Queued) error {
	status, err := awaitManualAttempts(ctx, o)
	if err != nil {
		return err
	}
	var left, waiting uint64
	var failed int
	for _, e := range status.Endpoints {
		left, waiting, failed = left+e.Manual, waiting+e.Retries, failed+e.Failed
	}
	if queued.Count > 0 && waiting > 0 && !o.flags.Changed("seq") {
		o.warn([]string{fmt.Sprintf("this leaves out the deliveries that wait for a retry (%d); 'ledgerhook recover' sends those too.", waiting)})
	}
	return o.show(queued, func() {
		fmt.Fprintf(o.out, "Retried: %d. Still to be sent: %d. On the failed list now: %d.\n", queued.Count, left, failed)
		printExpired(o, queued)
	})
}

func printExpired(o *operator, queued operations.Queued) {
	if queued.Expired > 0 {
		fmt.Fprintf(o.out, "%d more cannot be sent, because retention has removed their events.\n", queued.Expired)
	}
}

// awaitManualAttempts polls the status until no manual retry can be sent, their number has not changed for 10
// seconds, or ctx ends. It returns the last status.
func awaitManualAttempts(ctx context.Context, o *operator) (operations.Status, error) {
	var left uint64
	for moved := time.Now(); ; {
		status, err := o.statusOf(ctx, o.filter("endpoint"))
		if err != nil {
			return status, err
		}
		before, sendable := left, false
		left = 0
		for _, e := range status.Endpoints {
			left += e.Manual
			sendable = sendable || (e.Manual > 0 && !e.State.Held())
		}
		if left != before {
			moved = time.Now()
		}
		if !sendable || time.Since(moved) > 10*time.Second || !backoff.Sleep(ctx, 200*time.Millisecond) {
			return status, nil
		}
	}
}
