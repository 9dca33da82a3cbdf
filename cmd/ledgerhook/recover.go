package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// recoveryStall is how long recover waits for another delivery before it reports what is left. It is longer than two
// probes of a receiver that has been down.
const recoveryStall = 12 * time.Second

// A recoveryReport is the output of recover: what it has queued and, if it has waited, the same count afterwards.
type recoveryReport struct {
	client.Recovery
	Afterwards *client.Recovery `json:"afterwards,omitzero"`
}

func newRecover() *cobra.Command {
	var id string
	var dryRun, detach bool
	command := withConfirmation(operate(&cobra.Command{
		Use:   "recover --endpoint ID [--since TIME]",
		Short: "Send an endpoint everything that it has not received",
		Long: "After an outage, sends every event that the endpoint is owed and has not received: the deliveries that have failed,\n" +
			"those that wait for a retry, and any that are unaccounted for. It never sends what was delivered, keeps the\n" +
			"endpoint's order, and is safe to repeat. The range is of the times at which the events were stored.\n" +
			"It waits while deliveries succeed, and exits with 1 if some events are still undelivered then.",
		Example: "  ledgerhook recover --endpoint global --dry-run\n  ledgerhook recover --endpoint global --since yesterday",
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, o *operator) error { return recoverEndpoint(ctx, o, id, dryRun, detach) }))
	flags := command.Flags()
	flags.StringVar(&id, "endpoint", "", "where to send: global, hook_… or whep_…")
	flags.BoolVar(&dryRun, "dry-run", false, "count, and send nothing")
	flags.BoolVar(&detach, "detach", false, "queue the events, and do not wait")
	cobra.CheckErr(command.MarkFlagRequired("endpoint"))
	return withFilters(command, "tenant", "since", "until")
}

func recoverEndpoint(ctx context.Context, o *operator, id string, dryRun, detach bool) error {
	request := client.RecoverRequest{Since: o.filter("since"), Until: o.filter("until"), DryRun: true}
	counted, err := o.Recover(ctx, id, request)
	if err != nil {
		return err
	}
	if dryRun {
		return o.showRecovery(counted, "Would send")
	}
	if counted.Queued > 0 {
		if o.willAsk() {
			o.warnOfLeft(counted.Left)
		}
		if err := o.confirm(ctx, describeRecovery("This sends", counted)); err != nil {
			return err
		}
	}
	request.DryRun = false
	queued, err := o.Recover(ctx, id, request)
	if err != nil {
		return err
	}
	if detach || queued.Undelivered() == 0 {
		return o.showRecovery(queued, "Queued")
	}
	if queued.Queued == 0 {
		o.warn([]string{fmt.Sprintf("nothing more was queued, because the backlog has %s already.", operations.CountEvents(queued.Backlog))})
	}
	afterwards, err := awaitRecovery(ctx, o, queued)
	if err != nil {
		return err
	}
	return o.finishRecovery(queued, afterwards)
}

func describeRecovery(verb string, r client.Recovery) string {
	text := fmt.Sprintf("%s %s to %s: %d failed, %d waiting for a retry, %d unaccounted for.",
		verb, operations.CountEvents(r.Queued), r.Endpoint, r.Failed, r.Waiting, r.Unaccounted)
	if r.Backlog > 0 {
		text += fmt.Sprintf(" The backlog has %d more.", r.Backlog)
	}
	return text
}

// showRecovery prints a result that the command does not wait for.
func (o *operator) showRecovery(r client.Recovery, verb string) error {
	if r.Undelivered() == 0 {
		o.warn([]string{fmt.Sprintf("there is nothing to send in the range %s, of which %s has received %s.", rangeOf(o.flags), r.Endpoint, operations.CountEvents(r.Delivered))})
	} else if r.Queued == 0 {
		o.warn([]string{fmt.Sprintf("there is nothing more to queue, because the backlog has %s already.", operations.CountEvents(r.Backlog))})
	}
	o.warnOfLeft(r.Left)
	return o.show(r, func() { fmt.Fprintln(o.out, describeRecovery(verb, r)) })
}

// warnOfLeft leaves out the backlog, which the counts already show.
func (o *operator) warnOfLeft(left []client.Leftover) {
	for _, l := range left {
		if l.Reason != client.LeftBacklog {
			o.warn([]string{l.Message})
		}
	}
}

func hasReason(r client.Recovery, reasons ...client.LeftReason) bool {
	return slices.ContainsFunc(r.Left, func(l client.Leftover) bool { return slices.Contains(reasons, l.Reason) })
}

// isAboutRange reports whether a leftover is about events outside the range. A later count has an end that the user
// may not have given, and would report the events that have been published since.
func isAboutRange(l client.Leftover) bool {
	return l.Reason == client.LeftOutsideRange || l.Reason == client.LeftIndexBehind
}

// awaitRecovery waits until none of the range's events is in line to be sent, or until they stop being delivered. It
// returns a dry run of the same range from that moment.
func awaitRecovery(ctx context.Context, o *operator, queued client.Recovery) (client.Recovery, error) {
	request := client.RecoverRequest{Since: o.filter("since"), Until: queued.Until.Format(time.RFC3339Nano), DryRun: true}
	isHeld := hasReason(queued, client.LeftPaused, client.LeftDisabled)
	for delivered, moved := queued.Delivered, time.Now(); ; {
		began := time.Now()
		now, err := o.Recover(ctx, queued.Endpoint, request)
		if err != nil && ctx.Err() == nil && (!isTemporary(err) || time.Since(moved) > recoveryStall) {
			return now, fmt.Errorf("the events are queued, but cannot be followed: %w", err)
		}
		if now.Delivered > delivered {
			delivered, moved = now.Delivered, time.Now()
		}
		// A retry that is due, or about to be, is not moved. It counts as waiting until its attempt has ended, which may
		// take a probe and a slow response.
		isMoving := now.Backlog+now.Waiting > 0
		if err == nil && (isHeld || !isMoving || time.Since(moved) > recoveryStall) {
			now.Left = slices.DeleteFunc(now.Left, isAboutRange)
			return now, nil
		}
		// A count reads the range, so the server gets a rest that grows with that work.
		if !restWhileSending(ctx, o, queued.Endpoint, 4*time.Since(began)) {
			return now, fmt.Errorf("no longer waiting; the events are still being sent, and 'ledgerhook recover --endpoint %s --dry-run' shows what is left", queued.Endpoint)
		}
	}
}

// restWhileSending waits for at least a second, and then until the endpoint has nothing in line or the limit has passed.
// It reports false if ctx has ended.
func restWhileSending(ctx context.Context, o *operator, id string, limit time.Duration) bool {
	for end := time.Now().Add(limit); backoff.Sleep(ctx, time.Second); {
		if time.Now().After(end) {
			return true
		}
		status, err := o.statusOf(ctx, id) // after an error, the next count decides
		isSending := func(e operations.EndpointStatus) bool {
			return e.Manual+e.Blocked > 0 || uint64(max(e.Backlog, 0)) > e.Retries
		}
		if err == nil && status.IndexBehind == 0 && !slices.ContainsFunc(status.Endpoints, isSending) {
			return true
		}
	}
	return false
}

func isTemporary(err error) bool {
	refusal, ok := errors.AsType[*client.Error](err)
	return ok && (refusal.Status == http.StatusTooManyRequests || refusal.Status == http.StatusServiceUnavailable)
}

func (o *operator) finishRecovery(queued, afterwards client.Recovery) error {
	o.warnOfLeft(afterwards.Left)
	o.warnOfLeft(slices.DeleteFunc(slices.Clone(queued.Left), func(l client.Leftover) bool { return !isAboutRange(l) }))
	err := o.show(recoveryReport{Recovery: queued, Afterwards: &afterwards}, func() {
		fmt.Fprintf(o.out, "Delivered: %d. Failed: %d. Waiting for a retry: %d. Still to be sent: %d.\n",
			afterwards.Delivered-min(queued.Delivered, afterwards.Delivered), afterwards.Failed, afterwards.Waiting, afterwards.Backlog+afterwards.Unaccounted)
	})
	if err != nil || afterwards.Undelivered() == 0 {
		return err
	}
	return fmt.Errorf("%s has not received %s yet; 'ledgerhook status' shows its state, and it is safe to recover again",
		queued.Endpoint, operations.CountEvents(afterwards.Undelivered()))
}
