package main

import (
	"fmt"
	"math"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/tools/bench"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

func newBench() *cobra.Command {
	var config bench.Config
	var asJSON bool
	command := &cobra.Command{
		Use:   "bench [CASE...]",
		Short: "Measure this binary's speed on this machine",
		Long: "Runs 'ledgerhook serve' on loopback in a temporary folder, checks every delivery, and compares it with a baseline\n" +
			"from the same run. It ignores LEDGERHOOK_* variables. The cases are:\n" + strings.Join(bench.Names(), ", ") + ".\n" +
			"With no name it runs all but " + bench.Soak + ", " + bench.Cost + " and " + bench.Scale + ", which take minutes and run once.\n" +
			bench.Cost + " stores 6 times --events, and " + bench.Scale + " compares --events with 10 times as many.",
		ValidArgs: bench.Names(),
		Args:      cobra.OnlyValidArgs,
		RunE: func(command *cobra.Command, args []string) (err error) {
			if config.Runs < 1 || config.Events < 100 || config.Events > 1_000_000 {
				return usagef("--runs must be at least 1, and --events from 100 to 1000000")
			}
			if config.Program, err = os.Executable(); err != nil {
				return fmt.Errorf("find the path of this program: %w", err)
			}
			out := command.OutOrStdout()
			config.Cases, config.Report = args, func(r bench.Result) {
				if asJSON {
					_ = terminal.WriteJSON(out, r) // as with Fprintf, a closed pipe ends the process
					return
				}
				line := fmt.Sprintf("%-15s %.2f × %s (%v against %v %s) %s", r.Case, r.Ratio, r.Against, rounded(r.Measured), rounded(r.Baseline), r.Unit, r.Note)
				fmt.Fprintln(out, strings.TrimSpace(line))
			}
			config.LeftOut = func(name string, reason error) {
				fmt.Fprintf(command.ErrOrStderr(), "Left out %s: %v.\n", name, reason)
			}
			return bench.Run(command.Context(), config)
		},
	}
	command.Flags().IntVar(&config.Runs, "runs", 3, "runs of each case, of which the median is shown")
	command.Flags().IntVar(&config.Events, "events", 50_000, "events in a run")
	command.Flags().BoolVar(&asJSON, "json", false, "print one JSON object for each case")
	return command
}

func rounded(figure float64) float64 {
	if figure < 100 {
		return math.Round(figure*10) / 10
	}
	return math.Round(figure)
}
