package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/broker"
	"github.com/ledgerhook/ledgerhook/internal/retry"
	"github.com/ledgerhook/ledgerhook/streams"
)

func newStreams() *cobra.Command {
	var dryRun, force bool
	apply := &cobra.Command{
		Use:   "apply",
		Short: "Create or update the streams and buckets",
		Long: "Brings the streams in line with LEDGERHOOK_REPLICAS, _RETENTION, _DUPLICATE_WINDOW and _MAX_BYTES.\n" +
			"One that is not set leaves an existing stream as it is. A change that would drop data is refused.",
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return applyStreams(command.Context(), command.OutOrStdout(), dryRun, force)
		},
	}
	apply.Flags().BoolVar(&dryRun, "dry-run", false, "show the changes, and make none")
	apply.Flags().BoolVar(&force, "force", false, "make the changes even if they drop data, such as a shorter retention")
	return newGroup("streams", "Manage the streams and buckets", apply)
}

func applyStreams(ctx context.Context, out io.Writer, dryRun, force bool) (err error) {
	var config broker.Config
	if err := loadSettings(ctx, &config); err != nil {
		return err
	}
	quiet := slog.New(slog.DiscardHandler)
	nats, err := broker.Dial(&config, quiet)
	if config.Embedded() && errors.Is(err, broker.ErrUnreachable) {
		nats, err = broker.Open(&config, quiet)
	}
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, nats.Close()) }()

	// A Job may start with its cluster, which takes some seconds to choose a leader.
	for deadline := time.Now().Add(20 * time.Second); ; {
		if err = nats.Probe(ctx); err == nil {
			break
		}
		if time.Now().After(deadline) || !retry.Sleep(ctx, 250*time.Millisecond) {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	plan, err := streams.NewPlan(ctx, nats.JetStream, config.Streams())
	if err != nil {
		return err
	}
	if err := plan.Check(); err != nil && !force {
		return fmt.Errorf("%w\nnothing was changed; add --force if that is what you want", err)
	}
	create, update := "would create", "would update"
	if !dryRun {
		if err := plan.Apply(ctx, nats.JetStream, force); err != nil {
			return err
		}
		create, update = "created", "updated"
	}
	for _, change := range plan {
		switch {
		case change.Create:
			fmt.Fprintf(out, "%-12s %s\n", create, change.Stream)
		case len(change.Differences) == 0:
			fmt.Fprintf(out, "%-12s %s\n", "unchanged", change.Stream)
		default:
			fmt.Fprintf(out, "%-12s %s %s\n", update, change.Stream, change.Differences)
		}
	}
	return nil
}
