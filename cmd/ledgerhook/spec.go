package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// specFlags are the flags for an endpoint's settings. Only the flags that the user gives are sent to the API.
type specFlags struct {
	set  *pflag.FlagSet
	auth authFlags

	url, format, description, schedule string
	events, headers, orderBy           []string
	alertEmails                        []string
	timeout                            secondsFlag
	rate                               float64
	ordered                            bool
	filter, signing, mode              string
}

func (f *specFlags) register(set *pflag.FlagSet) {
	f.set = set
	set.StringVar(&f.url, "url", "", "where to send")
	set.Var(newWord(&f.mode), "mode", "push, or pull for an endpoint without a URL, whose events are read and acked")
	set.StringSliceVar(&f.events, "events", nil, "types and families such as payout.*; none means all")
	set.Var(newWord(&f.format), "format", strings.Join(format.Names(), ", "))
	set.StringVar(&f.description, "description", "", "a note")
	set.StringArrayVar(&f.headers, "header", nil, "a custom header as Name:value; repeat it for more")
	set.Var(&f.timeout, "timeout", "for each attempt: seconds, or a duration such as 500ms")
	set.StringVar(&f.schedule, "retry-schedule", "", "standard, svix, bluvo, or waits such as 5s,5m,2h")
	set.Float64Var(&f.rate, "rate-limit", 0, "requests a second")
	set.BoolVar(&f.ordered, "ordered", false, "send one event at a time, in the log's order")
	set.StringSliceVar(&f.orderBy, "order-by", nil, "send events that share a value at these paths in order, such as data.source,data.destination; \"\" turns it off")
	set.StringVar(&f.filter, "filter", "", `send only events that match this JSON, such as {"data":{"amount":{"$gte":100}}}; {} removes it`)
	set.Var(newWord(&f.signing), "signing", "hmac, or ed25519 for a public key")
	set.StringSliceVar(&f.alertEmails, "alert-emails", nil, "addresses to mail when it starts failing, is disabled or recovers; \"\" removes them")
	f.auth.register(set)
}

func (f *specFlags) spec() (client.EndpointSpec, error) {
	headers := map[string]string{}
	for _, header := range f.headers {
		name, value, ok := strings.Cut(header, ":")
		if !ok && header != "" {
			return client.EndpointSpec{}, usagef("--header takes Name:value")
		} else if ok {
			headers[strings.TrimSpace(name)] = strings.TrimSpace(value)
		}
	}
	filter, err := filterJSON("--filter", cmp.Or(f.filter, "{}"))
	if err != nil {
		return client.EndpointSpec{}, err
	}
	tls, err := f.auth.tlsSpec(f.set)
	if err != nil {
		return client.EndpointSpec{}, err
	}
	oauth2, err := f.auth.oauth2Spec(f.set)
	if err != nil {
		return client.EndpointSpec{}, err
	}
	return client.EndpointSpec{
		URL: given(f.set, "url", f.url), Events: given(f.set, "events", append([]string{}, f.events...)), Format: given(f.set, "format", f.format),
		Description: given(f.set, "description", f.description), Headers: given(f.set, "header", headers),
		Timeout: given(f.set, "timeout", client.Seconds(f.timeout)), RetrySchedule: given(f.set, "retry-schedule", client.Schedule(f.schedule)),
		RateLimit: given(f.set, "rate-limit", f.rate), Ordered: given(f.set, "ordered", f.ordered),
		OrderBy: given(f.set, "order-by", append([]string{}, f.orderBy...)), Filter: given(f.set, "filter", filter), Signing: given(f.set, "signing", f.signing),
		Mode: given(f.set, "mode", f.mode), TLS: tls, OAuth2: oauth2, AlertEmails: given(f.set, "alert-emails", append([]string{}, f.alertEmails...)),
	}, nil
}

// A secretFlag is a pair of flags that give one secret, as text or in a file. A file keeps it out of the list of processes.
type secretFlag struct{ name, text, file string }

func (f *secretFlag) register(set *pflag.FlagSet, name, usage string) {
	f.name = name
	set.StringVar(&f.text, name, "", usage)
	set.StringVar(&f.file, name+"-file", "", "a `file` that contains the value of --"+name)
}

// value returns nil if neither flag is given.
func (f *secretFlag) value(set *pflag.FlagSet) (*string, error) {
	if !set.Changed(f.name + "-file") {
		return given(set, f.name, f.text), nil
	}
	if set.Changed(f.name) {
		return nil, usagef("give --%s or --%[1]s-file, not both", f.name)
	}
	text, err := settings.ReadValue(f.file)
	if err != nil {
		return nil, fmt.Errorf("--%s-file: %w", f.name, err)
	}
	return &text, nil
}

func given[T any](set *pflag.FlagSet, name string, value T) *T {
	if !set.Changed(name) {
		return nil
	}
	return &value
}
