// Command ledgerhook runs the Ledgerhook services, and operates them.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/platform/telemetry"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

// version is set by the linker in a release.
var version string

const (
	exitFailed = 1
	exitUsage  = 2
)

// A usageError reports an invalid command line that passed cobra's own checks. The process exits with exitUsage.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{error: fmt.Errorf(format, args...)} }

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// Stop catching signals after the first one, so that a second signal ends the process at once.
	context.AfterFunc(ctx, stop)

	// What libraries log is redacted in every command. serve replaces this logger with the one that its settings describe.
	telemetry.NewLogger(telemetry.LogConfig{Format: "text"}, os.Stderr)

	return execute(ctx, os.Args[1:], os.Stderr)
}

// execute runs a command line, and returns its exit code.
func execute(ctx context.Context, args []string, errOut io.Writer) int {
	started := false
	root := newRoot()
	root.SetArgs(args)
	root.SetErr(errOut)
	root.PersistentPreRunE = func(command *cobra.Command, _ []string) error {
		err := checkFlags(command)
		started = err == nil
		return err
	}
	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	err = explainUnknownCommand(root, args, err)
	for line := range strings.SplitSeq(strings.TrimSpace(err.Error()), "\n") {
		line = strings.TrimSpace(line)
		if line != "" {
			fmt.Fprintln(errOut, "ledgerhook:", terminal.Clean(line))
		}
	}
	if !started || errors.As(err, new(usageError)) {
		fmt.Fprintf(errOut, "Run '%s --help' for usage.\n", command.CommandPath())
		return exitUsage
	}
	return exitFailed
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "ledgerhook",
		Short: "Ledger events in, signed webhooks out, none lost",
		Long: "Ledgerhook keeps ledger events in a NATS JetStream log and delivers them as signed webhooks.\n" +
			"Start with 'ledgerhook demo'. Settings are LEDGERHOOK_* variables: see docs/settings.md.",
		Version:       currentVersion(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(newServe(), newDemo(), newPublish(), withForward(newListen()), newStreams(), newBalances(), newEndpoints(), newKeys(), newEncryption())
	root.AddCommand(newBlnk(), newOutbox(), newSkip(), newExport())
	root.AddCommand(newHooks(), newMonitors(), newDeliveries(), newEventTypes(), newTenants(), newSettings())
	root.AddCommand(newBackup(), newRestore(), newChanges())
	root.AddCommand(newStatus(), newTrace(), newEvents(), newFailed(), newRecover(), newReplay(), newAudit(), newDamage(), newPortal(), newBench(), &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		Run: func(command *cobra.Command, _ []string) {
			fmt.Fprintln(command.OutOrStdout(), "ledgerhook", currentVersion())
		},
	})
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		needSubcommand(completion)
	}
	usePlainErrors(root)
	arrangeHelp(root)
	return root
}

// newGroup returns a command that does nothing but group its subcommands.
func newGroup(name, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{Use: name, Short: short}
	group.AddCommand(commands...)
	needSubcommand(group)
	return group
}

// needSubcommand makes a missing or misspelt subcommand of group a usage error. By default, cobra would print the
// help and exit with 0.
func needSubcommand(group *cobra.Command) {
	group.Args, group.RunE = cobra.NoArgs, func(*cobra.Command, []string) error {
		return usagef("%s needs a subcommand: %s", group.Name(), strings.Join(subcommandNames(group), ", "))
	}
}

func currentVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version
	}
	return "dev"
}
