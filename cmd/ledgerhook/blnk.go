package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/events/blnkdb"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
)

func newBlnk() *cobra.Command {
	return newGroup("blnk", "Move from Blnk, and check the log against its database", newBlnkImport(), newBlnkCheck(), newBlnkDisconnect())
}

var errNoBlnkDatabase = errors.New("set LEDGERHOOK_BLNK_DATABASE_URL to Blnk's PostgreSQL, such as postgres://user:password@host:5432/blnk")

func newBlnkDisconnect() *cobra.Command {
	var forget, keepSlot bool
	command := &cobra.Command{
		Use:   "disconnect",
		Short: "Remove the replication slot from Blnk's database",
		Long: "A slot that no one reads makes PostgreSQL keep its WAL until the disk is full. Stop the ledger-source service, or remove\n" +
			"LEDGERHOOK_BLNK_DATABASE_URL from its settings, and then run this with that URL. /ingest/blnk stores every webhook again afterwards.\n" +
			"If the database is connected again later, what was committed meanwhile is caught up from its tables.",
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, args []string) error {
			return disconnectBlnk(command.Context(), newOperator(command, args), forget, keepSlot)
		},
	}
	command.Flags().BoolVar(&forget, "forget", false, "also forget the position, so that the next start is a first start and catches nothing up")
	command.Flags().BoolVar(&keepSlot, "keep-slot", false, "do not connect to the database, for example because it no longer exists")
	return withConfirmation(command)
}

func disconnectBlnk(ctx context.Context, o *operator, forget, keepSlot bool) error {
	out := o.out
	var config blnkdb.Config
	if err := loadSettings(ctx, &config); err != nil {
		return err
	}
	if !config.Database.IsSet() && !keepSlot {
		return errNoBlnkDatabase
	}
	preview := fmt.Sprintf("This removes the replication slot %s from %s.", config.Slot, config.Database)
	if keepSlot {
		preview = "This records that Blnk's database is no longer read."
	}
	if forget {
		preview += " If it is connected again, what was committed meanwhile is not caught up."
	}
	if err := o.confirm(ctx, preview); err != nil {
		return err
	}
	removeSlot := func() error {
		if keepSlot {
			fmt.Fprintf(out, "The slot was not removed. If the database still exists, run there: SELECT pg_drop_replication_slot('%s');\n", config.Slot)
			return nil
		}
		removal, err := blnkdb.RemoveSlot(ctx, &config)
		if err == nil {
			printRemoval(out, &config, removal)
		}
		return err
	}
	err := withNATS(ctx, embedIfDataExists, func(nats *broker.Broker, _ *broker.Config) error {
		sources := source.NewStore(nats.JetStream)
		record, err := sources.Get(ctx, source.Blnk)
		if err != nil {
			return fmt.Errorf("%w: %w", broker.ErrUnreachable, err)
		}
		if record.Alive() && !nats.IsEmbedded() {
			return fmt.Errorf("Blnk's database: %w", source.ErrRunning) //nolint:staticcheck // Blnk is a name
		}
		if err := removeSlot(); err != nil {
			return err
		}
		return sources.Disconnect(ctx, source.Blnk, source.Disconnection{Forget: forget, NoneRunning: nats.IsEmbedded()})
	})
	switch {
	case err == nil:
		fmt.Fprintln(out, "Blnk's database is disconnected. Run 'ledgerhook blnk check --repair' to send what was committed since it was last read.")
		return nil
	case !errors.Is(err, broker.ErrUnreachable):
		return err
	}
	// The source's record could not be read from NATS. Remove the slot anyway, because freeing the ledger's disk
	// must not depend on our NATS. A source that starts again notices that its slot no longer exists.
	if failed := removeSlot(); failed != nil {
		return errors.Join(failed, err)
	}
	return fmt.Errorf("the source could not be marked as disconnected, so run this again when NATS is back: %w", err)
}

func printRemoval(out io.Writer, config *blnkdb.Config, removal blnkdb.Removal) {
	if removal.Existed {
		fmt.Fprintf(out, "Removed the replication slot %s from %s. It held %.1f MiB of WAL.\n", config.Slot, config.Database, float64(removal.FreedBytes)/(1<<20))
	} else {
		fmt.Fprintf(out, "%s has no replication slot %s.\n", config.Database, config.Slot)
	}
	if removal.PublicationLeft != nil {
		fmt.Fprintln(out, "Note:", removal.PublicationLeft)
	}
}
