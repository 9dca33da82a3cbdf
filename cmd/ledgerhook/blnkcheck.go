package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/events/blnkdb"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/moment"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

func newBlnkCheck() *cobra.Command {
	var since timeFlag
	var repair bool
	command := &cobra.Command{
		Use:   "check",
		Short: "Compare Blnk's transactions and balances with the log",
		Long: "Reads Blnk's database at LEDGERHOOK_BLNK_DATABASE_URL, and the log in NATS, while both are in use. It exits with 1 on a difference.\n" +
			"'ledgerhook audit' then covers the rest of the way, from the log to the receivers.",
		Example: "  ledgerhook blnk check --since 24h",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, args []string) (err error) {
			options := blnkdb.CheckOptions{Repair: repair}
			if options.Since, err = moment.Parse(since.text, time.Now()); err != nil {
				return err
			}
			return checkBlnk(command.Context(), newOperator(command, args), options)
		},
	}
	command.Flags().Var(&since, "since", "only the transactions from this time: "+moment.Help)
	command.Flags().BoolVar(&repair, "repair", false, "publish the transactions that the log lacks, and the balances that differ")
	command.Flags().Bool("json", false, "print JSON")
	return withRange(withConfirmation(command))
}

func checkBlnk(ctx context.Context, o *operator, options blnkdb.CheckOptions) error {
	var config blnkdb.Config
	if err := loadSettings(ctx, &config); err != nil {
		return err
	}
	if !config.Database.IsSet() {
		return errNoBlnkDatabase
	}
	var report *blnkdb.Report
	err := withNATS(ctx, neverEmbed, func(nats *broker.Broker, _ *broker.Config) (err error) {
		if err := confirmRepair(ctx, o, nats, &config, options); err != nil {
			return err
		}
		report, err = blnkdb.Check(ctx, nats.JetStream, &config, options)
		return err
	})
	if err != nil {
		return err
	}
	if !o.asJSON {
		printBlnkReport(o.out, report)
	} else if err := terminal.WriteJSON(o.out, report); err != nil {
		return err
	}
	repairable := report.Missing.Count > 0 || (report.DifferentBalances.Count > 0 && report.Source != "")
	switch n := report.Differences(); {
	case n == 0:
		return nil
	case repairable && !options.Repair:
		return fmt.Errorf("differences from Blnk: %d; --repair publishes what is missing", n)
	default:
		return fmt.Errorf("differences from Blnk that cannot be repaired by publishing: %d; see docs/runbook.md", n)
	}
}

// confirmRepair counts only for a person, because counting is a whole check of its own.
func confirmRepair(ctx context.Context, o *operator, nats *broker.Broker, config *blnkdb.Config, options blnkdb.CheckOptions) error {
	if !options.Repair || !o.willAsk() {
		return nil
	}
	options.Repair = false
	report, err := blnkdb.Check(ctx, nats.JetStream, config, options)
	if err != nil || report.Missing.Count+report.DifferentBalances.Count == 0 {
		return err
	}
	return o.confirm(ctx, fmt.Sprintf("This publishes up to %s and %s, which are then sent to the receivers.",
		plural(report.Missing.Count, "missing transaction"), plural(report.DifferentBalances.Count, "corrected balance")))
}

func printBlnkReport(out io.Writer, r *blnkdb.Report) {
	fmt.Fprintf(out, "Compared %s and %s.\n", plural(r.Transactions, "transaction"), plural(r.Balances, "balance"))
	list := func(title string, findings blnkdb.Findings) {
		if findings.Count == 0 {
			return
		}
		fmt.Fprintf(out, "%s: %d\n", title, findings.Count)
		for _, example := range findings.Examples {
			fmt.Fprintln(out, " ", terminal.Clean(example))
		}
		if more := findings.Count - len(findings.Examples); more > 0 {
			fmt.Fprintf(out, "  and %d more\n", more)
		}
	}
	list("Transactions that are in Blnk and not in the log", r.Missing)
	list("Transactions that are in the log and not in Blnk", r.Extra)
	list("Transactions whose amount, currency or balances differ", r.Different)
	list("Balances that differ", r.DifferentBalances)
	list("Rows that could not be sent whole", r.Notes)
	if r.Moving > 0 {
		fmt.Fprintf(out, "Not compared: %s that kept changing meanwhile.\n", plural(r.Moving, "balance"))
	}
	if r.Unopened > 0 {
		fmt.Fprintf(out, "Not compared: %s whose opening values Ledgerhook has never been given.\n", plural(r.Unopened, "balance"))
	}
	if r.Source == source.Stopped || r.Source == source.Failing {
		fmt.Fprintf(out, "The ledger-source service is %s; 'ledgerhook status' says why.\n", r.Source)
	}
	if r.RepairedTransactions+r.RepairedBalances > 0 {
		fmt.Fprintf(out, "Repaired %s and %s.\n", plural(r.RepairedTransactions, "transaction"), plural(r.RepairedBalances, "balance"))
	} else if r.Differences() == 0 {
		fmt.Fprintln(out, "There are no differences.")
	}
}
