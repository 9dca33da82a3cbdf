package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/events/relay"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/pkg/outbox"
)

func newOutbox() *cobra.Command {
	schema := &cobra.Command{
		Use:     "schema",
		Short:   "Print the SQL that creates the outbox table",
		Long:    "The table is named by LEDGERHOOK_OUTBOX_TABLE, and by default is " + outbox.DefaultTable + ". An insert needs only type and data.",
		Example: `  ledgerhook outbox schema | psql "$DATABASE_URL"`,
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			var config relay.Config
			if err := loadSettings(command.Context(), &config); err != nil {
				return err
			}
			sql, err := outbox.Table{Name: config.Table}.Schema()
			fmt.Fprint(command.OutOrStdout(), sql)
			return err
		},
	}
	disconnect := &cobra.Command{
		Use:   "disconnect",
		Short: "Record that the outbox table is no longer relayed",
		Long: "Run it after removing LEDGERHOOK_OUTBOX_DATABASE_URL from the service's settings, so that status and the alerts\n" +
			"stop reporting the source as stopped. It does not touch the table. Setting the URL again resumes the relay.",
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			ctx := command.Context()
			return withNATS(ctx, embedIfDataExists, func(nats *broker.Broker, _ *broker.Config) error {
				if err := source.NewStore(nats.JetStream).Disconnect(ctx, source.Outbox, source.Disconnection{NoneRunning: nats.IsEmbedded()}); err != nil {
					return fmt.Errorf("the outbox: %w", err)
				}
				fmt.Fprintln(command.OutOrStdout(), "The outbox is disconnected. Any rows that are still in the table have not been sent.")
				return nil
			})
		},
	}
	return newGroup("outbox", "Set up the table through which any ledger publishes events", schema, disconnect)
}
