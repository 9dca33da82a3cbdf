package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/backup"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

func newBackup() *cobra.Command {
	var keep int
	command := &cobra.Command{
		Use:   "backup FILE",
		Short: "Write a consistent backup while everything runs",
		Long: "Copies every stream into FILE, which must not exist. If FILE is a folder, the backup is written there and named after its time.\n" +
			"It reads the NATS at LEDGERHOOK_NATS_URL, or the running embedded server, or else LEDGERHOOK_DATA_DIR.\n" +
			"The API key, the signing secret and the encryption key are not in the backup, so keep them separately.\n" +
			"If storage has a loss that you have not accepted, it writes the backup, names the loss, and exits with 1.",
		Example: "  ledgerhook backup monday.backup\n  ledgerhook backup --keep 7 /var/backups/ledgerhook",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if command.Flags().Changed("keep") && keep < 1 {
				return usagef("--keep is %d, and must be at least 1", keep)
			}
			to, err := backup.NewDestination(args[0])
			if err != nil {
				return err
			}
			if keep > 0 && !to.IsFolder() {
				return usagef("--keep needs a folder that exists, and %s is not one", args[0])
			}
			return takeBackup(command, to, keep)
		},
	}
	command.Flags().IntVar(&keep, "keep", 0, "when FILE is a folder, remove the oldest backups there until this many are left")
	return command
}

func takeBackup(command *cobra.Command, to backup.Destination, keep int) error {
	ctx, out := command.Context(), command.OutOrStdout()
	if to.IsFolder() {
		if err := to.RemoveAbandoned(); err != nil {
			return err
		}
	}
	progress := newStepProgress(command.ErrOrStderr())
	var result backup.Result
	err := withInstallation(ctx, func(nats *broker.Broker) (err error) {
		result, err = backup.Take(ctx, nats.JetStream, to, currentVersion(), progress.report)
		return err
	})
	progress.clear()
	if err != nil && ctx.Err() != nil && result.Path == "" {
		return errors.New("interrupted; no backup was written")
	}
	if err != nil {
		return err
	}
	describeBackup(out, &result.Manifest)
	fmt.Fprintf(out, "Wrote %s (%s). Keep the API key, the signing secret and the encryption key separately.\n", terminal.Clean(result.Path), sizeText(result.Size))
	if keep > 0 {
		var removed []string
		removed, err = backup.Prune(result, keep)
		for _, path := range removed {
			fmt.Fprintf(out, "Removed %s.\n", terminal.Clean(path))
		}
	}
	if len(result.Losses) > 0 {
		return errors.Join(err, fmt.Errorf("the backup was written, but storage is damaged; see 'ledgerhook damage', and keep your older backups\n%s",
			strings.Join(result.Losses, "\n")))
	}
	return err
}

// withInstallation calls work with the NATS that is to be backed up. It opens the data folder only if that has a
// stopped installation, so that a mistaken path is left as it is.
func withInstallation(ctx context.Context, work func(*broker.Broker) error) error {
	var config broker.Config
	if err := loadSettings(ctx, &config); err != nil {
		return err
	}
	if !config.Embedded() || !config.DataDir.IsStopped() {
		return withNATS(ctx, neverEmbed, func(nats *broker.Broker, _ *broker.Config) error { return work(nats) })
	}
	return withNATS(ctx, embedIfDataExists, func(nats *broker.Broker, _ *broker.Config) error {
		if !nats.IsEmbedded() {
			return fmt.Errorf("it is not clear what to back up: LEDGERHOOK_DATA_DIR %s has a stopped installation, and another is running at %s\n"+
				"for the running one, set LEDGERHOOK_NATS_URL; for the stopped one, set LEDGERHOOK_NATS_LISTEN to an address that is not in use",
				config.DataDir, config.Listen)
		}
		if err := backup.RecordDamage(ctx, nats); err != nil {
			return err
		}
		return work(nats)
	})
}

func describeBackup(out io.Writer, m *backup.Manifest) {
	fmt.Fprintf(out, "Backup of %s, taken by ledgerhook %s\n", terminal.Cell(m.Taken), terminal.Cell(m.Release))
	table := terminal.NewTable(out, "STREAM", "MESSAGES", "SEQUENCES", "SIZE")
	for _, s := range m.Sections {
		sequences := ""
		if s.Messages > 0 {
			sequences = fmt.Sprintf("%d-%d", s.First, s.Last)
		}
		table.Row(s.Config.Name, s.Messages, sequences, sizeText(s.Bytes))
	}
	table.Flush()
}

func sizeText(bytes int64) string {
	if bytes < 1<<20 {
		return fmt.Sprintf("%.1f KiB", float64(bytes)/(1<<10))
	}
	return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20))
}
