package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/advice"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/streams"
)

// applyFlags are the flags of `streams apply`.
type applyFlags struct{ dryRun, force, keepData bool }

func newStreams() *cobra.Command {
	var flags applyFlags
	apply := &cobra.Command{
		Use:   "apply",
		Short: "Create or update the streams and buckets",
		Long: "Brings the streams in line with LEDGERHOOK_REPLICAS, _RETENTION, _DUPLICATE_WINDOW and _MAX_BYTES.\n" +
			"One that is not set leaves an existing stream as it is. A change that would drop data is refused, unless you add --force or --keep-data.\n" +
			"With one replica it turns compression on for the log and the attempt log, which takes effect when the NATS server next starts.\n" +
			"It fits the streams to the limits of the NATS account, and never touches another application's stream.",
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return withNATS(command.Context(), alwaysEmbed, func(nats *broker.Broker, config *broker.Config) error {
				if err := warnOfStreamSettings(command.Context(), config, command.ErrOrStderr()); err != nil {
					return err
				}
				return applyStreams(command.Context(), nats, config.Streams(), flags, command.OutOrStdout(), command.ErrOrStderr())
			})
		},
	}
	apply.Flags().BoolVar(&flags.dryRun, "dry-run", false, "show the changes and the server's limits, and make no change")
	apply.Flags().BoolVar(&flags.force, "force", false, "make the changes even if they drop data, such as a shorter retention")
	apply.Flags().BoolVar(&flags.keepData, "keep-data", false, "make only the changes that drop no data, and warn of the others instead of failing")
	apply.MarkFlagsMutuallyExclusive("force", "keep-data")
	return newGroup("streams", "Manage the streams and buckets", apply)
}

// warnOfStreamSettings prints what is probably a mistake in the settings that are about to be applied.
func warnOfStreamSettings(ctx context.Context, config *broker.Config, errOut io.Writer) error {
	source, err := settings.NewSource(os.Environ())
	if err != nil {
		return err
	}
	printWarnings(errOut, slices.Concat(logWarnings(ctx, source, config), config.Warnings()))
	return nil
}

// logWarnings returns the warnings about the retention and size that the settings would give the log.
func logWarnings(ctx context.Context, source *settings.Source, config *broker.Config) []string {
	var senders struct {
		Schedule endpoint.Schedule `env:"RETRY_SCHEDULE, default=standard"`
	}
	_ = source.Load(ctx, &senders) // the streams need no schedule, and serve refuses one that cannot be read
	wanted := config.Streams()
	return advice.ForLog(wanted.Retention, wanted.MaxBytes, senders.Schedule)
}

func applyStreams(ctx context.Context, nats *broker.Broker, wanted streams.Settings, flags applyFlags, out, errOut io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	plan, leftOut, err := newPlan(ctx, nats, wanted, flags.keepData)
	if err != nil {
		return err
	}
	if flags.dryRun && !nats.IsEmbedded() {
		printLimits(out, nats.Limits(ctx, plan))
	}
	if err := plan.Fits(); err != nil {
		return fmt.Errorf("%w\nnothing was changed", err)
	}
	if err := plan.Check(); err != nil && !flags.force {
		return fmt.Errorf("%w\nnothing was changed; add --force if that is what you want", err)
	}
	create, update := "would create", "would update"
	if !flags.dryRun {
		if err := plan.Apply(ctx, nats.JetStream, flags.force); err != nil {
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
	if !flags.dryRun && slices.ContainsFunc(plan, turnsCompressionOn) {
		fmt.Fprintln(out, "Compression begins when the NATS server next starts; for the embedded one, that is when 'ledgerhook serve' does.\n"+
			"What is already stored stays uncompressed until it expires.")
	}
	if !flags.dryRun && !nats.IsEmbedded() {
		printLimits(out, slices.DeleteFunc(nats.Limits(ctx, plan), func(l streams.Limit) bool { return l.Effect == "" }))
	}
	warnOfLeftOut(errOut, leftOut)
	return nil
}

func newPlan(ctx context.Context, nats *broker.Broker, wanted streams.Settings, keepData bool) (plan streams.Plan, leftOut []streams.Change, err error) {
	if keepData {
		return streams.NewPlanKeepingData(ctx, nats.JetStream, wanted)
	}
	plan, err = streams.NewPlan(ctx, nats.JetStream, wanted)
	return plan, nil, err
}

func warnOfLeftOut(errOut io.Writer, leftOut []streams.Change) {
	for _, change := range leftOut {
		for _, d := range change.Differences {
			fmt.Fprintf(errOut, "warning: %s keeps %s %s instead of %s, because %s\n", change.Stream, d.Setting, d.Have, d.Want, d.Loss)
		}
	}
	if len(leftOut) > 0 {
		fmt.Fprintln(errOut, "warning: the lower settings are not in force; to apply them and drop that data, run 'ledgerhook streams apply --force' once")
	}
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
