package main

import (
	"errors"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/platform/moment"
)

// A timeFlag is a flag whose value is a time. An ambiguous time is a usage error. A relative time such as "2h" is
// converted to an absolute one when the flag is parsed, so that every page of a list is requested with the same
// time.
type timeFlag struct{ text string }

func (f *timeFlag) String() string { return f.text }
func (f *timeFlag) Type() string   { return "time" }

func (f *timeFlag) Set(text string) error {
	t, err := moment.Parse(text, time.Now())
	if err == nil && t.IsZero() {
		err = errors.New("is empty; write " + moment.Help)
	}
	f.text = t.Format(time.RFC3339Nano)
	return err
}

// withFilters gives a command the named flags, which become the API's parameters.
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
			flags.Var(&timeFlag{}, name, "up to this time")
		case "from-seq":
			flags.Uint64(name, 0, "from this sequence of the log")
		case "to-seq":
			flags.Uint64(name, 0, "up to this sequence")
		}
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
	for flag, param := range map[string]string{"endpoint": "endpoint", "events": "type", "since": "since", "until": "until", "from-seq": "from_seq", "to-seq": "to_seq"} {
		if value := o.filter(flag); value != "" {
			values.Set(param, value)
		}
	}
	return values
}
