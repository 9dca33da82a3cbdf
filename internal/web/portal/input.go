package portal

import (
	"cmp"
	"encoding/json"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// An input is what a form has sent.
type input url.Values

func (v input) value(name string) string { return strings.TrimSpace(url.Values(v).Get(name)) }

// loaded returns the values that an edit form was loaded with, which it carries in its field "was".
func (v input) loaded() input {
	values, _ := url.ParseQuery(v.value("was"))
	return input(values)
}

// oneLine removes the line breaks from text, as a browser does with the value of a single-line field.
func oneLine(text string) string { return strings.NewReplacer("\r", "", "\n", "").Replace(text) }

// changesOf is like specOf, but sets only the fields that the user edited, so that saving does not undo what
// someone else has changed since the form was loaded. The spec is nil only if the loaded values cannot be read.
func changesOf(v input) (*client.EndpointSpec, error) {
	was, err := specOf(v.loaded())
	if err != nil {
		return nil, errBadForm
	}
	now, err := specOf(v)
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
	isMasked := now.URL != nil && strings.Contains(*now.URL, endpoint.Mask)
	return now, field.Join(err, field.InvalidIf(isMasked, "url", "has a part that is hidden; enter the whole URL to change it"))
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
		"url": {shownURL(e)}, "description": {oneLine(e.Description)}, "format": {e.Format}, "which": {"all"}, "retry_schedule": {string(e.RetrySchedule)},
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

// shownURL returns an endpoint's URL as a page may display it.
func shownURL(e *client.Endpoint) string { return endpoint.MaskURL(e.URL, format.Format(e.Format)) }

// specOf reads the endpoint's form. Its error names every control that it cannot read. The spec then has all the others,
// so that they can be checked too.
func specOf(v input) (*client.EndpointSpec, error) {
	spec := &client.EndpointSpec{
		URL: new(v.value("url")), Description: new(v.value("description")), Format: new(strings.ToLower(v.value("format"))),
		RetrySchedule: new(client.Schedule(v.value("retry_schedule"))), Ordered: new(v.value("ordered") != ""),
		OrderBy:     new(append([]string{}, splitList(v.value("order_by"))...)),
		AlertEmails: new(append([]string{}, splitList(v.value("alert_emails"))...)),
		Filter:      new(filterOf(v)), Signing: new(cmp.Or(v.value("signing"), string(endpoint.HMAC))),
		OAuth2: oauth2Of(v),
	}
	spec.Mode = new(cmp.Or(v.value("mode"), string(endpoint.Push)))
	if *spec.Mode == string(endpoint.Pull) {
		spec.URL = new("") // the field may still have the URL from before
	}
	if v.value("secret") != "" {
		spec.Secret = new(v.value("secret"))
	}
	events, eventsErr := eventsOf(v)
	timeout, timeoutErr := numberOf(v, "timeout", "timeout")
	rate, rateErr := numberOf(v, "rate_limit", "rate_limit")
	tls, tlsErr := tlsOf(v)
	headers, headersErr := headersOf(v)
	spec.Events, spec.Timeout, spec.RateLimit, spec.TLS, spec.Headers = &events, new(client.Seconds(timeout)), &rate, tls, headers
	return spec, field.Join(eventsErr, timeoutErr, rateErr, tlsErr, headersErr)
}

func filterOf(v input) json.RawMessage { return json.RawMessage(cmp.Or(v.value("filter"), "{}")) }

// eventsOf returns the chosen types, or nil for all.
func eventsOf(v input) ([]string, error) {
	if v.value("which") == "all" {
		return nil, nil
	}
	chosen := append(slices.Clone(v["type"]), splitList(v.value("events"))...)
	return chosen, field.InvalidIf(len(chosen) == 0, "events", "tick at least one type, or choose all events")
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
