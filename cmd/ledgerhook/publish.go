package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/events/intake"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/textfile"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
)

func newPublish() *cobra.Command {
	var tenant string
	var asJSON, viaAPI bool
	command := &cobra.Command{
		Use:   "publish [FILE|-]",
		Short: "Publish events from a file or standard input",
		Long: "Publishes one JSON event, a JSON array or JSON Lines over NATS. An event is a CloudEvent, or\n" +
			`{"event","data"} with an optional "eventId". All are checked first: if one is bad, none is published.` + "\n\n" +
			"It connects to LEDGERHOOK_NATS_URL, or else to the embedded server on this machine. With --api it calls\n" +
			"the API at LEDGERHOOK_URL instead, as the other commands do.",
		Example: `  echo '{"event":"payout.new","data":{"id":"po_1"}}' | ledgerhook publish`,
		Args:    cobra.MaximumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if err := intake.CheckTenant(tenant); err != nil {
				return usagef("--%w", err)
			}
			events, err := readEvents(command.InOrStdin(), args)
			if err != nil {
				return fmt.Errorf("%w\nnothing was published", err)
			}
			for _, warning := range intake.SharedIDs(events) {
				fmt.Fprintln(command.ErrOrStderr(), "warning:", warning)
			}
			publish, warnings := publishOverNATS, natsTargetWarnings(os.Environ(), "add --api")
			if viaAPI {
				publish, warnings = publishOverHTTP, apiTargetWarnings(os.Environ())
			}
			printWarnings(command.ErrOrStderr(), warnings)
			report, err := publish(command.Context(), tenant, events)
			if !viaAPI && len(warnings) == 0 {
				printWarnings(command.ErrOrStderr(), confirmInstallation(command.Context(), report))
			}
			if !asJSON {
				fmt.Fprintln(command.OutOrStdout(), report)
				return err
			}
			return errors.Join(err, json.NewEncoder(command.OutOrStdout()).Encode(report))
		},
	}
	command.Flags().StringVar(&tenant, "tenant", event.DefaultTenant, "whose events they are")
	command.Flags().BoolVar(&viaAPI, "api", false, "publish through the API at LEDGERHOOK_URL instead of NATS")
	command.Flags().BoolVar(&asJSON, "json", false, "print each event's line, id and sequence as JSON")
	return command
}

func readEvents(stdin io.Reader, args []string) ([]intake.Numbered, error) {
	text, err := readInput(stdin, args)
	if err != nil {
		return nil, fmt.Errorf("cannot read the events: %w", err)
	}
	events, err := intake.File(text)
	if err == nil && len(events) == 0 {
		err = errors.New("there are no events in the input")
	}
	return events, err
}

func readInput(input io.Reader, args []string) ([]byte, error) {
	if len(args) > 0 && args[0] != "-" {
		file, err := os.Open(args[0])
		if err != nil {
			return nil, err
		}
		defer file.Close()
		input = file
	}
	raw, err := textfile.ReadBytes(input, intake.MaxFile)
	if err != nil {
		return nil, err
	}
	if err := intake.CheckKind(raw); err != nil {
		return nil, err
	}
	return textfile.Decode(raw)
}

func publishOverNATS(ctx context.Context, tenant string, events []intake.Numbered) (intake.Report, error) {
	none := intake.NewReport(events)
	var config broker.Config
	if err := loadSettings(ctx, &config); err != nil {
		return none, err
	}
	nats, err := broker.Dial(&config, slog.New(slog.DiscardHandler))
	if errors.Is(err, broker.ErrUnreachable) {
		err = fmt.Errorf("%w; start 'ledgerhook serve', set LEDGERHOOK_NATS_URL, or add --api to publish through LEDGERHOOK_URL", err)
	}
	if err != nil {
		return none, err
	}
	defer nats.Close()
	pub, err := publisher.New(nats.Conn, publisher.Config{Tenant: tenant, Timeout: 15 * time.Second})
	if err != nil {
		return none, err
	}
	return intake.Publish(ctx, pub.PublishBatch, intake.MaxBatchSize, events)
}

func publishOverHTTP(ctx context.Context, tenant string, events []intake.Numbered) (intake.Report, error) {
	// The API takes batches of up to 2 MiB with a tenant's key.
	const maxBytes = 1 << 20
	config, err := loadOperatorConfig(ctx)
	if err != nil {
		return intake.NewReport(events), err
	}
	api, err := config.newClient(tenant)
	if err != nil {
		return intake.NewReport(events), err
	}
	return intake.Publish(ctx, func(ctx context.Context, batch []event.Event) (receipts []publisher.Receipt, err error) {
		stored, err := api.PublishBatch(ctx, batch)
		if err != nil {
			return nil, fmt.Errorf("publish through %s: %w", outbound.Origin(config.URL.Get()), err)
		}
		for _, receipt := range stored {
			receipts = append(receipts, publisher.Receipt(receipt))
		}
		return receipts, nil
	}, maxBytes, events)
}

// confirmInstallation returns a warning if the API at LEDGERHOOK_URL shows that the events went to another
// installation, which the settings alone cannot always tell. An API that does not respond in time shows nothing.
func confirmInstallation(ctx context.Context, report intake.Report) []string {
	stored := slices.IndexFunc(report, func(o intake.Outcome) bool { return o.Sequence != 0 && !o.Duplicate })
	config, err := loadOperatorConfig(ctx)
	if err != nil || stored < 0 || config.Key == "" || readTarget(os.Environ()).api == nil {
		return nil
	}
	api, err := config.newClient("")
	if err != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	var found client.Page[operations.Event]
	err = api.Do(ctx, http.MethodGet, "/v1/events?limit=1&id="+url.QueryEscape(report[stored].ID), nil, &found)
	refusal, refused := errors.AsType[*client.Error](err)
	var sign string
	switch {
	case refused && refusal.Status == http.StatusUnauthorized:
		sign = "refuses the API key, so it may be another installation"
	case err == nil && (len(found.Data) == 0 || found.Data[0].Sequence < report[stored].Sequence):
		sign = "does not have these events, so it is another installation"
	default:
		return nil
	}
	return []string{fmt.Sprintf("LEDGERHOOK_URL names %s, which %s than the NATS that this command used. To publish there, add --api",
		outbound.Origin(config.URL.Get()), sign)}
}
