// This file is compiled into cmd/ledgerhook by the compatibility check, through an overlay.
// It must therefore build with the last release too.

package main

import (
	"encoding/json"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func init() {
	if os.Getenv("COMPAT_PROBE") == "" {
		return
	}
	root := newRoot()
	root.InitDefaultVersionFlag()
	if err := json.NewEncoder(os.Stdout).Encode(map[string]any{"Commands": probeCommands(root), "Settings": allKeys()}); err != nil {
		panic(err)
	}
	os.Exit(0)
}

func probeCommands(command *cobra.Command) []map[string]any {
	var flags []map[string]any
	visit := func(flag *pflag.Flag) {
		flags = append(flags, map[string]any{
			"Name": flag.Name, "Shorthand": flag.Shorthand, "Type": flag.Value.Type(), "Default": flag.DefValue,
			"Required": len(flag.Annotations[cobra.BashCompOneRequiredFlag]) > 0,
		})
	}
	command.LocalFlags().VisitAll(visit)
	command.InheritedFlags().VisitAll(visit)

	var counts []int
	word := "x"
	if len(command.ValidArgs) > 0 {
		word = command.ValidArgs[0]
	}
	for n, words := 0, []string{word, word}; n <= len(words); n++ {
		if command.ValidateArgs(words[:n]) == nil {
			counts = append(counts, n)
		}
	}

	all := []map[string]any{{"Path": command.CommandPath(), "Aliases": command.Aliases, "Words": command.ValidArgs, "Counts": counts, "Flags": flags}}
	for _, child := range command.Commands() {
		all = append(all, probeCommands(child)...)
	}
	return all
}
