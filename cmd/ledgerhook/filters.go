package main

import (
	"net/url"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/platform/moment"
)

// withFilters gives a command the named flags, which become the API's parameters. A command with a time range
// also prints that.
func withFilters(command *cobra.Command, names ...string) *cobra.Command {
	flags := command.Flags()
	for _, name := range names {
		switch name {
		case "tenant":
			flags.String(name, "", "only this tenant's")
		case "endpoint":
			flags.String(name, "", "only this endpoint's: global, hook_… or whep_…")
		case "events":
			flags.String(name, "", "only these types and families, such as transaction.*")
		case "since":
			flags.Var(&timeFlag{}, name, "from this time: "+moment.Help)
		case "until":
			flags.Var(&timeFlag{}, name, "up to this time; a date means its start, so that day is left out")
		case "id":
			flags.String(name, "", "only the events with this id or webhook-id, or with this transaction_id, id or reference in their data")
		case "from-seq":
			flags.Uint64(name, 0, "from this sequence of the log")
		case "to-seq":
			flags.Uint64(name, 0, "up to this sequence")
		}
	}
	if slices.Contains(names, "since") || slices.Contains(names, "until") {
		return withRangeOnResponse(command)
	}
	return command
}

// filter returns a filter's value, or "" if it was not given.
func (o *operator) filter(name string) string {
	if flag := o.flags.Lookup(name); flag != nil && flag.Changed {
		return flag.Value.String()
	}
	return ""
}

// params returns the filters that were given, as query parameters. The tenant is not among them, because the
// client sends it in a header.
func (o *operator) params() url.Values {
	values := url.Values{}
	for flag, param := range map[string]string{
		"endpoint": "endpoint", "events": "type", "id": "id", "since": "since", "until": "until", "from-seq": "from_seq", "to-seq": "to_seq",
	} {
		if value := o.filter(flag); value != "" {
			values.Set(param, value)
		}
	}
	return values
}
