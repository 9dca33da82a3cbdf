package portal

import (
	"cmp"
	"encoding/json"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// An input is what a form has sent.
type input url.Values

func (v input) value(name string) string { return strings.TrimSpace(url.Values(v).Get(name)) }

// oneLine removes the line breaks from text, as a browser does with the value of a single-line field.
func oneLine(text string) string { return strings.NewReplacer("\r", "", "\n", "").Replace(text) }

// changesOf is like specOf, but sets only the fields that the user edited, so that saving does not undo what
// someone else has changed since the form was loaded. The form's field "was" carries the values that it was loaded
// with.
func changesOf(v input) (*client.EndpointSpec, error) {
	now, err := specOf(v)
	if err != nil {
		return nil, err
	}
	loaded, _ := url.ParseQuery(v.value("was"))
	was, err := specOf(input(loaded))
	if err != nil {
		return nil, errBadForm
	}
	now.URL, now.Description, now.Format = changed(now.URL, was.URL), changed(now.Description, was.Description), changed(now.Format, was.Format)
	now.Timeout, now.RetrySchedule = changed(now.Timeout, was.Timeout), changed(now.RetrySchedule, was.RetrySchedule)
	now.RateLimit, now.Ordered = changed(now.RateLimit, was.RateLimit), changed(now.Ordered, was.Ordered)
	if slices.Equal(slices.Sorted(slices.Values(*now.Events)), slices.Sorted(slices.Values(*was.Events))) {
		now.Events = nil
	}
	if slices.Equal(*now.OrderBy, *was.OrderBy) {
		now.OrderBy = nil
	}
	if slices.Equal(*now.AlertEmails, *was.AlertEmails) {
		now.AlertEmails = nil
	}
	now.Mode = changed(now.Mode, was.Mode)
	now.Signing = changed(now.Signing, was.Signing)
	if slices.Equal(*now.Filter, *was.Filter) {
		now.Filter = nil
	}
	if sameOAuth2(now.OAuth2, was.OAuth2) {
		now.OAuth2 = nil
	}
	return now, nil
}

func changed[T comparable](now, was *T) *T {
	if *now == *was {
		return nil
	}
	return now
}

// inputOf returns the values of the edit form for e. Submitting them unchanged does not change the endpoint.
func inputOf(e *client.Endpoint, types catalogue.Types) url.Values {
	values := url.Values{
		"url": {e.URL}, "description": {oneLine(e.Description)}, "format": {e.Format}, "which": {"all"}, "retry_schedule": {string(e.RetrySchedule)},
	}
	var others []string
	for _, pattern := range e.Events {
		values.Set("which", "some")
		if slices.ContainsFunc(types, func(t client.EventType) bool { return t.Name == pattern }) {
			values.Add("type", pattern)
		} else {
			others = append(others, pattern)
		}
	}
	values.Set("events", strings.Join(others, ", "))
	for name, value := range map[string]float64{"timeout": float64(e.Timeout), "rate_limit": e.RateLimit} {
		if value != 0 {
			values.Set(name, strconv.FormatFloat(value, 'f', -1, 64))
		}
	}
	values.Set("order_by", strings.Join(e.OrderBy, ", "))
	values.Set("alert_emails", strings.Join(e.AlertEmails, ", "))
	if e.Ordered {
		values.Set("ordered", "on")
	}
	values.Set("mode", e.Mode)
	values.Set("signing", e.Signing)
	values.Set("filter", string(e.Filter))
	setOAuth2(values, e.OAuth2)
	values.Set("was", values.Encode())
	return values
}

func specOf(v input) (*client.EndpointSpec, error) {
	spec := &client.EndpointSpec{
		URL: new(v.value("url")), Description: new(v.value("description")), Format: new(v.value("format")), Events: new([]string),
		RetrySchedule: new(client.Schedule(v.value("retry_schedule"))), Ordered: new(v.value("ordered") != ""),
		OrderBy:     new(append([]string{}, splitList(v.value("order_by"))...)),
		AlertEmails: new(append([]string{}, splitList(v.value("alert_emails"))...)),
		Filter:      new(json.RawMessage(cmp.Or(v.value("filter"), "{}"))), Signing: new(cmp.Or(v.value("signing"), string(endpoint.HMAC))),
		OAuth2: oauth2Of(v),
	}
	spec.Mode = new(cmp.Or(v.value("mode"), string(endpoint.Push)))
	if *spec.Mode == string(endpoint.Pull) {
		spec.URL = new("") // the field may still have the URL from before
	}
	if v.value("secret") != "" {
		spec.Secret = new(v.value("secret"))
	}
	chosen := append(slices.Clone(v["type"]), splitList(v.value("events"))...)
	if v.value("which") != "all" {
		spec.Events = &chosen
		if len(chosen) == 0 {
			return nil, field.Invalid("events", "tick at least one type, or choose all events")
		}
	}
	timeout, err := numberOf(v, "timeout", "timeout")
	if err != nil {
		return nil, err
	}
	rate, err := numberOf(v, "rate_limit", "rate_limit")
	if err != nil {
		return nil, err
	}
	spec.Timeout, spec.RateLimit = new(client.Seconds(timeout)), &rate
	spec.TLS, err = tlsOf(v)
	if err != nil {
		return nil, err
	}
	spec.Headers, err = headersOf(v)
	return spec, err
}

// headersOf parses the form's custom headers. It returns nil, which keeps the stored headers, if the user neither
// typed any nor asked to remove them. The form cannot show the stored values, so an empty field does not mean
// none.
func headersOf(v input) (*map[string]string, error) {
	if v.value("headers") == "" && v.value("no_headers") == "" {
		return nil, nil
	}
	headers := map[string]string{}
	for line := range strings.Lines(v.value("headers")) {
		if name, value, ok := strings.Cut(line, ":"); ok {
			headers[strings.TrimSpace(name)] = strings.TrimSpace(value)
		} else if strings.TrimSpace(line) != "" {
			return nil, field.Invalid("headers", "write each on a line of its own, as Name: value")
		}
	}
	return &headers, nil
}

// numberOf parses the named control as a number, and returns 0 if it is empty. An error names apiField, the API's
// name for the control.
func numberOf(v input, control, apiField string) (float64, error) {
	if v.value(control) == "" {
		return 0, nil
	}
	n, err := strconv.ParseFloat(v.value(control), 64)
	if err != nil {
		return 0, field.Invalid(apiField, "must be a number, such as 10 or 0.5")
	}
	return n, nil
}

func splitList(text string) []string { return strings.Fields(strings.ReplaceAll(text, ",", " ")) }
