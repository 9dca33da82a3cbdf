package main

import (
	"errors"
	"fmt"
	"net/http/httptrace"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ledgerhook/ledgerhook/internal/platform/moment"
)

// A timeFlag is a flag whose value is a time. An ambiguous time is a usage error. A relative time such as "2h" is
// converted to an absolute one when the flag is parsed, so that every page of a list is requested with the same
// time.
type timeFlag struct {
	text string
	// at is zero unless the flag was given. isDay is set if it was given as a day, without a time of day.
	at    time.Time
	isDay bool
}

func (f *timeFlag) String() string { return f.text }
func (f *timeFlag) Type() string   { return "time" }

func (f *timeFlag) Set(text string) error {
	t, err := moment.Parse(text, time.Now())
	if err == nil && t.IsZero() {
		err = errors.New("is empty; write " + moment.Help)
	}
	*f = timeFlag{text: t.Format(time.RFC3339Nano), at: t, isDay: moment.IsDay(text)}
	return err
}

// A timeRange is the flags --since and --until.
type timeRange struct{ since, until timeFlag }

func rangeOf(flags *pflag.FlagSet) (r timeRange) {
	for name, end := range map[string]*timeFlag{"since": &r.since, "until": &r.until} {
		flag := flags.Lookup(name)
		if flag == nil {
			continue
		}
		if value, ok := flag.Value.(*timeFlag); ok {
			*end = *value
		}
	}
	return r
}

func (r timeRange) isSet() bool { return !r.since.at.IsZero() || !r.until.at.IsZero() }

func (r timeRange) String() string {
	since, until := "the beginning", "now"
	if !r.since.at.IsZero() {
		since = r.since.at.Format(time.RFC3339)
	}
	if !r.until.at.IsZero() {
		until = r.until.at.Format(time.RFC3339)
	}
	return "from " + since + " to " + until
}

// emptiness says why the range has no time in it, and returns "" if it has some.
func (r timeRange) emptiness(now time.Time) string {
	switch {
	case r.since.at.After(now):
		return "it starts in the future"
	case r.until.at.IsZero() || r.until.at.After(r.since.at):
		return ""
	case r.until.at.Equal(r.since.at):
		return "it ends when it starts"
	default:
		return "it ends before it starts"
	}
}

// notes returns the lines that tell the user how the range was understood.
func (r timeRange) notes(now time.Time) (lines []string) {
	if !r.isSet() {
		return nil
	}
	lines = append(lines, "Range: "+r.String()+".")
	if r.until.isDay {
		lines = append(lines, fmt.Sprintf("A date in --until means its start in UTC, so %s itself is left out. To include it, use --until %s.",
			r.until.at.Format(time.DateOnly), r.until.at.AddDate(0, 0, 1).Format(time.DateOnly)))
	}
	if reason := r.emptiness(now); reason != "" {
		lines = append(lines, "warning: the range is empty, because "+reason+".")
	}
	return lines
}

func printRange(command *cobra.Command) {
	for _, line := range rangeOf(command.Flags()).notes(time.Now()) {
		fmt.Fprintln(command.ErrOrStderr(), line)
	}
}

// withRange makes a command print its time range to standard error before it runs.
func withRange(command *cobra.Command) *cobra.Command { return beforeRun(command, printRange) }

// withRangeOnResponse is withRange for a command that calls the API. It prints the range when the server first responds,
// so that an unreachable server is reported in one line.
func withRangeOnResponse(command *cobra.Command) *cobra.Command {
	return beforeRun(command, func(command *cobra.Command) {
		trace := &httptrace.ClientTrace{GotFirstResponseByte: sync.OnceFunc(func() { printRange(command) })}
		command.SetContext(httptrace.WithClientTrace(command.Context(), trace))
	})
}

// beforeRun adds a step to the command's PreRunE, which must not be set afterwards.
func beforeRun(command *cobra.Command, step func(*cobra.Command)) *cobra.Command {
	check := command.PreRunE
	command.PreRunE = func(command *cobra.Command, args []string) error {
		if check != nil {
			if err := check(command, args); err != nil {
				return err
			}
		}
		step(command)
		return nil
	}
	return command
}

// warnIfEmptyRange warns if the command has a time range and has found nothing in it, unless withRange has warned already.
func (o *operator) warnIfEmptyRange(found int) {
	if r := rangeOf(o.flags); found == 0 && r.isSet() && r.emptiness(time.Now()) == "" {
		o.warn([]string{"nothing was found in the range " + r.String() + "."})
	}
}
