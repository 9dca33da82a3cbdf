package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

const countsBehind = "The index is catching up, so the counts may be too low."

func newReplay() *cobra.Command {
	var request operations.ReplayRequest
	var detach bool
	command := withConfirmation(operate(&cobra.Command{
		Use:   "replay --endpoint ID (--from-seq N | --since TIME | --only-missing)",
		Short: "Send a range of the log again to one endpoint",
		Long: "Starts a job that sends the endpoint's events again, with the same body and webhook-id, and waits until each has had\n" +
			"an attempt. The job goes on if this command stops. Those that are refused are retried on the endpoint's schedule.\n" +
			"To send only what the endpoint has not received, including what waits for a retry, use 'ledgerhook recover'.",
		Example: "  ledgerhook replay --endpoint global --since 2h --rate 50\n  ledgerhook replay --endpoint global --only-missing --dry-run",
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, o *operator) error { return startReplay(ctx, o, request, detach) }))
	command.PreRunE = func(command *cobra.Command, _ []string) error {
		if command.Flags().Changed("from-seq") && request.From == 0 {
			return usagef("--from-seq starts at 1")
		}
		return nil
	}
	flags := command.Flags()
	flags.StringVar(&request.Endpoint, "endpoint", "", "where to send: global, hook_… or whep_…")
	flags.Uint64Var(&request.From, "from-seq", 0, "from this sequence of the log")
	flags.Uint64Var(&request.To, "to-seq", 0, "up to this sequence")
	flags.StringSliceVar(&request.Events, "events", nil, "only these types and families, such as transaction.*")
	flags.BoolVar(&request.OnlyMissing, "only-missing", false, "only what is neither delivered nor waiting; with no start, only what it was owed")
	flags.Float64Var(&request.Rate, "rate", 0, "at most this many requests a second")
	flags.BoolVar(&request.DryRun, "dry-run", false, "count, and send nothing")
	flags.BoolVar(&detach, "detach", false, "print the job's id, and do not wait")
	withFilters(command, "since", "until")
	cobra.CheckErr(command.MarkFlagRequired("endpoint"))
	command.MarkFlagsOneRequired("from-seq", "since", "only-missing")

	command.AddCommand(
		withFilters(operate(&cobra.Command{Use: "list", Short: "List replays, newest first", Args: cobra.NoArgs}, listReplays), "tenant", "endpoint"),
		operate(&cobra.Command{Use: "watch ID", Short: "Wait for a replay", Args: cobra.ExactArgs(1)}, func(ctx context.Context, o *operator) error {
			return watchReplay(ctx, o, o.args[0])
		}),
		operate(&cobra.Command{Use: "cancel ID", Short: "End a replay and its retries", Args: cobra.ExactArgs(1)}, func(ctx context.Context, o *operator) error {
			var job operations.Replay
			if err := o.ask(ctx, http.MethodPost, "/v1/replays/"+url.PathEscape(o.args[0])+"/cancel", nil, &job); err != nil {
				return err
			}
			return o.showReplay(job)
		}),
	)
	return command
}

func startReplay(ctx context.Context, o *operator, request operations.ReplayRequest, detach bool) error {
	request.Since, request.Until = o.filter("since"), o.filter("until")
	if err := confirmReplay(ctx, o, request); err != nil {
		return err
	}
	var job operations.Replay
	if err := o.ask(ctx, http.MethodPost, "/v1/replays", request, &job); err != nil {
		return err
	}
	if job.Total == 0 {
		o.warnOfNothingToSend(ctx, "no event matches", request.Endpoint)
	}
	if !request.DryRun {
		fmt.Fprintf(o.errOut, "Replay %s sends %s.\n", job.ID, extentOf(job))
	}
	switch {
	case request.DryRun:
		return o.show(job, func() { fmt.Fprintf(o.out, "Would send %s.\n", extentOf(job)) })
	case detach:
		return o.show(job, func() { fmt.Fprintln(o.out, job.ID) })
	default:
		return watchReplay(ctx, o, job.ID)
	}
}

// confirmReplay counts the events only if a person is going to be asked, because that can take a walk through the log.
func confirmReplay(ctx context.Context, o *operator, request operations.ReplayRequest) error {
	if request.DryRun || !o.willAsk() {
		return nil
	}
	request.DryRun = true
	var counted operations.Replay
	if err := o.ask(ctx, http.MethodPost, "/v1/replays", request, &counted); err != nil || counted.Total == 0 {
		return err
	}
	preview := fmt.Sprintf("This sends %s %s.", request.Endpoint, extentOf(counted))
	if !request.OnlyMissing {
		preview += " That includes any that it has already received."
	}
	return o.confirm(ctx, preview)
}

func extentOf(job operations.Replay) string {
	switch job.Total {
	case 0:
		return "0 events"
	case 1:
		return fmt.Sprint("1 event, at sequence ", job.From)
	default:
		return fmt.Sprintf("%d events, from sequence %d to %d", job.Total, job.From, job.To)
	}
}

func watchReplay(ctx context.Context, o *operator, id string) error {
	// The bar redraws its line, which only a terminal can do.
	barOut := io.Discard
	if terminal.Is(o.errOut) {
		barOut = o.errOut
	}
	var bar *progressbar.ProgressBar
	var sent uint64
	for moved := time.Now(); ; {
		var job operations.Replay
		if err := o.get(ctx, "/v1/replays/"+url.PathEscape(id), nil, &job); err != nil && ctx.Err() == nil {
			return err
		}
		if bar == nil {
			bar = progressbar.NewOptions64(max(int64(job.Total), 1), progressbar.OptionSetWriter(barOut), //nolint:gosec // far below 2^63
				progressbar.OptionShowCount(), progressbar.OptionShowIts(), progressbar.OptionSetItsString("events"), progressbar.OptionClearOnFinish())
		}
		_ = bar.Set64(int64(job.Sent + job.Filtered)) //nolint:gosec // as above; and a bar that cannot be drawn does not matter
		if job.State != replay.Running && job.State != "" && !job.CountsBehind {
			_ = bar.Finish()
			return o.finishReplay(job)
		}
		if job.Sent+job.Filtered != sent {
			sent, moved = job.Sent+job.Filtered, time.Now()
		} else if time.Since(moved) > time.Minute {
			note := "Nothing has been sent for a minute. Is the endpoint paused, or its service stopped? See 'ledgerhook status'."
			if job.CountsBehind {
				note = countsBehind
			}
			fmt.Fprintln(o.errOut, "\n"+note)
			moved = time.Now()
		}
		if !backoff.Sleep(ctx, 250*time.Millisecond) {
			return fmt.Errorf("no longer waiting; the replay goes on: 'ledgerhook replay watch %s', or cancel", id)
		}
	}
}

func (o *operator) finishReplay(job operations.Replay) error {
	if err := o.showReplay(job); err != nil {
		return err
	}
	if job.State == replay.Cancelled || job.Failed > 0 {
		return fmt.Errorf("not every event of the replay %s was delivered", job.ID)
	}
	if job.Sent+job.Filtered < job.Total {
		return fmt.Errorf("%d of the replay's events were not sent: they cannot be read, or retention has removed them", job.Total-job.Sent-job.Filtered)
	}
	return nil
}

func (o *operator) showReplay(job operations.Replay) error {
	return o.show(job, func() {
		if job.State == replay.Cancelled {
			fmt.Fprintf(o.out, "Replay %s is cancelled: %d of %d sent, %d delivered.\n", job.ID, job.Sent, job.Total, job.Delivered)
			return
		}
		fmt.Fprintf(o.out, "Replay %s is %s: %d of %d sent, %d delivered, %d being retried, %d failed.\n",
			job.ID, job.State, job.Sent, job.Total, job.Delivered, job.Sent-min(job.Delivered+job.Failed, job.Sent), job.Failed)
		if job.Filtered > 0 {
			fmt.Fprintf(o.out, "The endpoint's filter left out %d.\n", job.Filtered)
		}
	})
}

func listReplays(ctx context.Context, o *operator) error {
	var page operations.Page[operations.Replay]
	if err := o.get(ctx, "/v1/replays", o.params(), &page); err != nil {
		return err
	}
	return o.show(page.Data, func() {
		table := terminal.NewTable(o.out, "ID", "ENDPOINT", "STATE", "FROM", "TO", "TOTAL", "SENT", "DELIVERED", "FAILED", "CREATED")
		for _, j := range page.Data {
			table.Row(j.ID, j.Endpoint, j.State, j.From, j.To, j.Total, j.Sent, j.Delivered, j.Failed, j.Created)
		}
		table.Flush()
		if slices.ContainsFunc(page.Data, func(j operations.Replay) bool { return j.CountsBehind }) {
			fmt.Fprintln(o.out, countsBehind)
		}
	})
}
