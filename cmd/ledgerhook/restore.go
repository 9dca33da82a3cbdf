package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/backup"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/streams"
)

func newRestore() *cobra.Command {
	var dryRun bool
	command := &cobra.Command{
		Use:   "restore FILE",
		Short: "Restore a backup into an empty data folder or NATS account",
		Long: "Verifies FILE, and restores it into the NATS at LEDGERHOOK_NATS_URL, or else into LEDGERHOOK_DATA_DIR.\n" +
			"Start the services only afterwards, with the secrets that they had. LEDGERHOOK_REPLICAS sets the number of copies.\n" +
			"Everything is then as it was at the backup: keys that were revoked since work again, and endpoints have their former URLs.\n" +
			"If a restore is interrupted, run it again.",
		Example: "  ledgerhook restore --dry-run monday.backup\n" +
			"  LEDGERHOOK_NATS_URL=nats://nats-0:4222 LEDGERHOOK_REPLICAS=3 ledgerhook restore monday.backup",
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			err := restoreBackup(command, args[0], dryRun)
			if err != nil && command.Context().Err() != nil {
				return errors.New("interrupted; run the restore again before you start the services")
			}
			return err
		},
	}
	command.Flags().BoolVar(&dryRun, "dry-run", false, "verify and describe the backup, without connecting to NATS")
	return command
}

func restoreBackup(command *cobra.Command, path string, dryRun bool) error {
	ctx, out := command.Context(), command.OutOrStdout()
	var config broker.Config
	if !dryRun {
		if err := loadSettings(ctx, &config); err != nil {
			return err
		}
	}
	progress := newStepProgress(command.ErrOrStderr())
	file, err := backup.Open(ctx, path, progress.report)
	progress.clear()
	if err != nil {
		return err
	}
	defer file.Close()
	describeBackup(out, &file.Manifest)
	for _, loss := range file.Losses {
		fmt.Fprintf(out, "Warning: %s\n", terminal.Clean(loss))
	}
	if dryRun {
		fmt.Fprintln(out, "The file is intact. Nothing was restored.")
		return nil
	}

	restore := backup.NewRestore(file, config.Streams(), progress.report)
	if config.Embedded() {
		printWarnings(command.ErrOrStderr(), natsTargetWarnings(os.Environ(), ""))
		err = restore.IntoFolder(ctx, config)
	} else {
		err = withNATS(ctx, neverEmbed, func(nats *broker.Broker, _ *broker.Config) error {
			if err := restore.Load(ctx, nats.JetStream); err != nil {
				return err
			}
			return restore.Commit(ctx, nats.JetStream)
		})
	}
	progress.clear()
	if err != nil {
		return err
	}
	log := file.Section(streams.Log)
	if retention := restore.Retention(); retention > 0 && log.Messages > 0 && time.Since(log.Oldest) > retention {
		fmt.Fprintf(out, "Warning: retention removes the events from before %s. To keep them, restore again with a longer LEDGERHOOK_RETENTION.\n",
			terminal.Cell(time.Now().Add(-retention)))
	}
	fmt.Fprintln(out, "Restored. Start the services with the API key, signing secret and encryption key that they had.")
	fmt.Fprintln(out, "Changes since the backup are undone: revoked keys work again, and endpoints have their former URLs and secrets.")
	fmt.Fprintln(out, "Start only the api service until you have made those changes again: see docs/backup.md.")
	return nil
}
