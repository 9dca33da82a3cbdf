package main

import (
	"math"
	"strings"

	"github.com/spf13/pflag"

	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// hookFlags are the flags for a hook's settings.
type hookFlags struct {
	auth authFlags

	name, url, kind            string
	events                     []string
	timeout                    secondsFlag
	retries                    int
	active, blocking, failOpen bool
}

func (f *hookFlags) register(set *pflag.FlagSet) {
	kinds := newChoice(&f.kind, "pre", "post")
	kinds.optionalSuffix = "_transaction" // as in the API's names
	set.Var(kinds, "type", "pre for queued and scheduled transactions, or post for applied, inflight and void ones")
	set.StringVar(&f.url, "url", "", "where to send")
	set.StringVar(&f.name, "name", "", "what the hook is for")
	set.StringSliceVar(&f.events, "events", nil, "other transaction.* types than those that go with --type; \"\" goes back to those")
	set.Var(&f.timeout, "timeout", "for each attempt, in whole seconds, such as 10 or 2m (a new hook has 30s)")
	set.IntVar(&f.retries, "retries", 0, "attempts after the first, up to 10 (a new hook has none)")
	set.BoolVar(&f.active, "active", false, "turn the hook on; with --active=no, what is published meanwhile is never sent to it")
	set.BoolVar(&f.blocking, "blocking", false, "let a pre hook refuse a transaction, when the ledger asks")
	set.BoolVar(&f.failOpen, "fail-open", false, "allow the transaction if a blocking hook does not respond")
	f.auth.register(set)
}

// applyTo changes the fields of spec whose flags were given.
func (f *hookFlags) applyTo(set *pflag.FlagSet, spec *client.HookSpec) (err error) {
	if set.Changed("timeout") {
		seconds := float64(f.timeout)
		if seconds < 1 || seconds > math.MaxInt32 || seconds != math.Trunc(seconds) {
			return usagef("--timeout of a hook must be a whole number of seconds, such as 10 or 2m")
		}
		spec.Timeout = int(seconds)
	}
	if set.Changed("type") {
		spec.Type = strings.ToUpper(f.kind) + "_TRANSACTION"
	}
	setIfGiven(set, "name", &spec.Name, f.name)
	setIfGiven(set, "url", &spec.URL, f.url)
	setIfGiven(set, "retries", &spec.RetryCount, f.retries)
	setIfGiven(set, "active", &spec.Active, &f.active)
	spec.Events = given(set, "events", append([]string{}, f.events...))
	spec.Blocking, spec.FailOpen = given(set, "blocking", f.blocking), given(set, "fail-open", f.failOpen)
	spec.TLS, err = f.auth.tlsSpec(set)
	if err == nil {
		spec.OAuth2, err = f.auth.oauth2Spec(set)
	}
	return err
}

func setIfGiven[T any](set *pflag.FlagSet, name string, field *T, value T) {
	if set.Changed(name) {
		*field = value
	}
}
