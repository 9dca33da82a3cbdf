package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/advice"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/streams"
)

func newStreams() *cobra.Command {
	var dryRun, force bool
	apply := &cobra.Command{
		Use:   "apply",
		Short: "Create or update the streams and buckets",
		Long: "Brings the streams in line with LEDGERHOOK_REPLICAS, _RETENTION, _DUPLICATE_WINDOW and _MAX_BYTES.\n" +
			"One that is not set leaves an existing stream as it is. A change that would drop data is refused.\n" +
			"With one replica it turns compression on for the log and the attempt log, which takes effect when the NATS server next starts.\n" +
			"It fits the streams to the limits of the NATS account, and never touches another application's stream.",
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return withNATS(command.Context(), alwaysEmbed, func(nats *broker.Broker, config *broker.Config) error {
				if err := warnOfStreamSettings(command.Context(), config, command.ErrOrStderr()); err != nil {
					return err
				}
				return applyStreams(command.Context(), nats, config.Streams(), command.OutOrStdout(), dryRun, force)
			})
		},
	}
	apply.Flags().BoolVar(&dryRun, "dry-run", false, "show the changes and the server's limits, and make no change")
	apply.Flags().BoolVar(&force, "force", false, "make the changes even if they drop data, such as a shorter retention")
	return newGroup("streams", "Manage the streams and buckets", apply)
}

// warnOfStreamSettings prints what is probably a mistake in the settings that are about to be applied.
func warnOfStreamSettings(ctx context.Context, config *broker.Config, errOut io.Writer) error {
	var senders struct {
		Schedule endpoint.Schedule `env:"RETRY_SCHEDULE, default=standard"`
	}
	if err := loadSettings(ctx, &senders); err != nil {
		return err
	}
	wanted := config.Streams()
	for _, warning := range slices.Concat(advice.ForLog(wanted.Retention, wanted.MaxBytes, senders.Schedule), config.Warnings()) {
		fmt.Fprintln(errOut, "warning:", warning)
	}
	return nil
}

func applyStreams(ctx context.Context, nats *broker.Broker, wanted streams.Settings, out io.Writer, dryRun, force bool) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	plan, err := streams.NewPlan(ctx, nats.JetStream, wanted)
	if err != nil {
		return err
	}
	if dryRun && !nats.IsEmbedded() {
		printLimits(out, nats.Limits(ctx, plan))
	}
	if err := plan.Fits(); err != nil {
		return fmt.Errorf("%w\nnothing was changed", err)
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
	if !dryRun && slices.ContainsFunc(plan, turnsCompressionOn) {
		fmt.Fprintln(out, "Compression begins when the NATS server next starts; for the embedded one, that is when 'ledgerhook serve' does.\n"+
			"What is already stored stays uncompressed until it expires.")
	}
	if !dryRun && !nats.IsEmbedded() {
		printLimits(out, slices.DeleteFunc(nats.Limits(ctx, plan), func(l streams.Limit) bool { return l.Effect == "" }))
	}
	return nil
}

// turnsCompressionOn matters because a NATS server reads that setting only when it opens the stream.
func turnsCompressionOn(change streams.Change) bool {
	return slices.ContainsFunc(change.Differences, func(d streams.Difference) bool { return d.Setting == "compression" && d.Want != "none" })
}

func printLimits(out io.Writer, limits []streams.Limit) {
	for _, limit := range limits {
		line := fmt.Sprintf("%-12s %s %s", "limit", limit.Name, limit.Value)
		if limit.Effect != "" {
			line += ": " + limit.Effect
		}
		fmt.Fprintln(out, line)
	}
}
