package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

// withConfirmation adds the --yes flag to a command that calls operator.confirm.
func withConfirmation(command *cobra.Command) *cobra.Command {
	command.Flags().BoolP("yes", "y", false, "do not ask for confirmation (a script is never asked)")
	return command
}

// confirm prints preview, which says in a sentence how much the command is about to send or delete, to standard
// error. If a person is at the terminal, it then asks whether to continue, and returns an error unless they agree.
func (o *operator) confirm(ctx context.Context, preview string) error {
	fmt.Fprintln(o.errOut, terminal.Clean(preview))
	if !o.willAsk() {
		return nil
	}
	agreed, err := terminal.Ask(ctx, os.Stdin, o.errOut, "Continue?")
	if err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	if !agreed {
		return errors.New("cancelled; nothing was changed")
	}
	return nil
}

// willAsk reports whether confirm waits for a reply. A script is never asked, even if it runs on a terminal.
// A redirected stream or --json is also taken as the sign of one.
func (o *operator) willAsk() bool {
	yes, _ := o.flags.GetBool("yes") // false if the command has no such flag
	return !yes && !o.asJSON && terminal.WasTyped() && terminal.Is(os.Stdin) && terminal.Is(o.out) && terminal.Is(o.errOut)
}
