package main

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

// arrangeHelp sorts the root's commands by task, and wraps the help of flags to the terminal.
func arrangeHelp(root *cobra.Command) {
	for _, task := range []struct{ title, commands string }{
		{title: "Run it:", commands: "demo serve listen publish portal settings"},
		{title: "After an outage:", commands: "recover status failed replay skip"},
		{title: "Choose who gets what:", commands: "endpoints hooks monitors event-types tenants keys"},
		{title: "See what happened:", commands: "trace deliveries events balances export changes audit"},
		{title: "Connect a ledger:", commands: "blnk outbox"},
		{title: "Look after storage:", commands: "backup restore damage streams encryption"},
	} {
		root.AddGroup(&cobra.Group{ID: task.title, Title: task.title})
		for _, command := range root.Commands() {
			if slices.Contains(strings.Fields(task.commands), command.Name()) {
				command.GroupID = task.title
			}
		}
	}
	wrapped := fmt.Sprintf(".LocalFlags.FlagUsagesWrapped %d", terminal.Width(os.Stdout))
	root.SetUsageTemplate(strings.Replace(root.UsageTemplate(), ".LocalFlags.FlagUsages", wrapped, 1))
}
