package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

func newBalances() *cobra.Command {
	get := withID("get", "Show a balance as the log gives it", getBalance)

	var limit int
	list := withTenant(operate(&cobra.Command{Use: "list", Short: "List a tenant's balances", Args: cobra.NoArgs},
		func(ctx context.Context, o *operator) error { return listBalances(ctx, o, limit) }))
	list.Flags().IntVar(&limit, "limit", 100, "the most to show; 0 is all")

	var request balance.RebuildRequest
	rebuild := operate(&cobra.Command{
		Use:   "rebuild",
		Short: "Fold the log into balances again, without alerting again",
		Long: "Sets every tenant's balances back to nothing, and waits while the balance-monitor service folds the log again.\n" +
			"It refuses if retention or damage has taken part of the log, since the stored balances then know more than the log.",
		Args: cobra.NoArgs,
	}, func(ctx context.Context, o *operator) error { return rebuildBalances(ctx, o, request) })
	rebuild.Flags().BoolVar(&request.Force, "force", false, "rebuild even so; balances opened in the removed part become unknown")
	return newGroup("balances", "Read and rebuild the derived balances", list, get, withConfirmation(rebuild))
}

func getBalance(ctx context.Context, o *operator) error {
	b, err := o.Balance(ctx, o.args[0])
	if err != nil {
		return err
	}
	return o.show(b, func() {
		for i, figure := range []string{b.Balance, b.CreditBalance, b.DebitBalance, b.InflightBalance, b.InflightCreditBalance, b.InflightDebitBalance} {
			fmt.Fprintf(o.out, "%-24s %s\n", balance.FieldNames()[i], figure)
		}
		if b.Currency != "" {
			fmt.Fprintf(o.out, "%-24s %s\n", "currency", terminal.Clean(b.Currency))
		}
		if b.Precision != nil {
			fmt.Fprintf(o.out, "%-24s %s\n", "precision", b.Precision)
		}
		o.warn(b.Warnings)
		fmt.Fprintf(o.out, "In minor units, as of sequence %d.\n", b.Sequence)
		if b.Rebuilding {
			fmt.Fprintln(o.out, "A rebuild is still in progress.")
		}
	})
}

func confirmRebuild(ctx context.Context, o *operator, request balance.RebuildRequest) error {
	var progress balance.Progress
	if err := o.Do(ctx, http.MethodGet, "/v1/balance-status", nil, &progress); err != nil {
		return confirmUncounted(ctx, o, "discards every tenant's balances, and computes them again from the events", err)
	}
	preview := fmt.Sprintf("This discards every tenant's balances, and computes them again from %s. Monitors wait until that is done.",
		plural(progress.LogSequence-min(progress.Removed, progress.LogSequence), "event"))
	switch {
	case progress.Removed > 0 && !request.Force:
		return nil // the API refuses, and says why
	case progress.Removed > 0:
		preview += fmt.Sprintf(" Balances that were opened in the %s that retention has removed become unknown.", plural(progress.Removed, "event"))
	}
	return o.confirm(ctx, preview)
}

func rebuildBalances(ctx context.Context, o *operator, request balance.RebuildRequest) error {
	if err := confirmRebuild(ctx, o, request); err != nil {
		return err
	}
	var progress balance.Progress
	if err := o.Do(ctx, http.MethodPost, "/v1/balance-rebuild", request, &progress); err != nil {
		return err
	}
	for moved, at := time.Now(), progress.Sequence; progress.Rebuilding && progress.Removed < progress.LogSequence; {
		if !backoff.Sleep(ctx, 200*time.Millisecond) {
			return errors.New("no longer waiting; the rebuild goes on")
		}
		progress = balance.Progress{}
		if err := o.Do(ctx, http.MethodGet, "/v1/balance-status", nil, &progress); err != nil {
			return err
		}
		if progress.Sequence != at || progress.Preparing != nil {
			moved, at = time.Now(), progress.Sequence
		} else if time.Since(moved) > 30*time.Second {
			return fmt.Errorf("the rebuild is stuck at sequence %d; it goes on once a balance-monitor service runs", at)
		}
	}
	return o.show(progress, func() {
		fmt.Fprintf(o.out, "Rebuilt the balances up to sequence %d. No alert was sent again.\n", progress.Sequence)
		if progress.Removed > 0 {
			fmt.Fprintf(o.out, "Retention had removed sequences 1 to %d. Balances opened there are unknown until their next snapshot.\n", progress.Removed)
		}
	})
}
