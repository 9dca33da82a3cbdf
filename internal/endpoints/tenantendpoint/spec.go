package tenantendpoint

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/ordering"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/contentfilter"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const (
	maxDescription = 1024
	// maxTimeout is the longest request timeout that a tenant can set. It also bounds how long a tenant can delay
	// a sender that is stopping.
	maxTimeout = time.Minute
)

// apply makes the changes that a spec asks for, and returns the subscription that results. Its error names every
// invalid field, and e must then not be stored.
func (s *Store) apply(ctx context.Context, spec *client.EndpointSpec, e *endpoint.Endpoint, secrets *Secrets, sub endpoint.Subscription) (endpoint.Subscription, error) {
	w, oldURL := e.Webhook, e.Webhook.URL
	rest, modeErr := s.applyMode(ctx, spec, e)
	if modeErr == nil {
		spec = rest
	} else if spec.URL != nil && *spec.URL == "" {
		spec = new(*spec)
		spec.URL = nil // whether a URL is needed depends on the mode
	}
	if spec.URL != nil && w.URL != "" && *spec.URL != w.URL {
		e.Health.Since = time.Now().UTC() // responses from the old URL, even late ones, say nothing about the new URL
	}
	err := field.Join(
		modeErr,
		field.In("url", set(&w.URL, spec.URL, s.checkURL)),
		field.In("events", set((*[]string)(&sub.Events), spec.Events, func(events []string) error { return endpoint.Patterns(events).Validate() })),
		field.In("format", set((*string)(&w.Format), spec.Format, w.Format.EnvDecode)),
		field.In("description", set(&w.Description, spec.Description, checkDescription)),
		field.In("headers", set((*map[string]string)(&secrets.Headers), spec.Headers, checkHeaders)),
		field.In("timeout", set((*client.Seconds)(&w.Timeout), spec.Timeout, checkTimeout)),
		field.In("retry_schedule", set((*client.Schedule)(&w.Schedule), spec.RetrySchedule, checkSchedule)),
		field.In("rate_limit", set(&w.RateLimit, spec.RateLimit, endpoint.CheckRate)),
		field.In("order_by", applyOrder(spec, e, &sub)),
		field.In("filter", applyFilter(spec, &sub)),
		applySigning(spec, w, secrets),
		s.applyAuth(spec, e, oldURL, secrets.Headers),
		field.In("alert_emails", s.applyAlertEmails(spec.AlertEmails, e)),
	)
	if err != nil {
		return sub, err
	}
	if spec.Active != nil && *spec.Active {
		e.Resume()
	} else if spec.Active != nil {
		w.Paused = true
	}
	return sub, nil
}

func applyFilter(spec *client.EndpointSpec, sub *endpoint.Subscription) (err error) {
	if spec.Filter != nil {
		sub.Filter, err = contentfilter.Parse(*spec.Filter)
	}
	return err
}

// applyAuth applies the fields tls and oauth2, after the URL and the headers.
func (s *Store) applyAuth(spec *client.EndpointSpec, e *endpoint.Endpoint, oldURL string, headers outbound.Headers) error {
	var hostErr error
	if !e.Pulls() {
		hostErr = e.CheckNewURL(oldURL, e.Webhook.URL, spec.OAuth2)
	}
	if err := e.ChangeAuth(s.vault, spec.TLS, spec.OAuth2, &s.config.Guard); err != nil {
		return field.Join(hostErr, err)
	}
	custom, _ := headers.Split()
	return field.Join(hostErr, field.InvalidIf(e.Auth.OAuth2 != nil && custom["Authorization"] != nil,
		"headers", "cannot have Authorization together with oauth2, whose token goes there; remove one of the two"))
}

// applyOrder applies the fields ordered and order_by. Turning either one on replaces the other. A false ordered or
// an empty order_by turns off only its own kind of ordering, so a client that does not know order_by can send back
// what it has read without changing the order.
func applyOrder(spec *client.EndpointSpec, e *endpoint.Endpoint, sub *endpoint.Subscription) error {
	total, paths := sub.Ordered && len(e.OrderBy) == 0, e.OrderBy
	if !sub.Ordered {
		paths = nil
	}
	if spec.Ordered != nil {
		total = *spec.Ordered
	}
	if spec.OrderBy != nil {
		paths = *spec.OrderBy
	}
	wantsTotal, wantsPaths := spec.Ordered != nil && total, spec.OrderBy != nil && len(paths) > 0
	if wantsTotal && wantsPaths {
		return errors.New("cannot be given together with ordered, which puts all events in one order")
	}
	if wantsTotal {
		paths = nil
	}
	sub.Ordered, e.OrderBy = total || len(paths) > 0, paths
	return ordering.CheckPaths(paths)
}

// set copies *given to *to and returns the result of check. It does nothing if given is nil.
func set[T any](to, given *T, check func(T) error) error {
	if given == nil {
		return nil
	}
	*to = *given
	return check(*given)
}

func (s *Store) checkURL(text string) error {
	parsed, err := outbound.ParseURL(text)
	if err != nil {
		return err
	}
	if parsed.User != nil {
		return field.Invalid("", "must not have a user or password, since a URL is shown; send an Authorization header instead")
	}
	return s.config.Guard.CheckURL(parsed)
}

func checkDescription(text string) error {
	if len(text) > maxDescription {
		return field.Invalid("", "is longer than %d bytes", maxDescription)
	}
	return nil
}

func checkHeaders(headers map[string]string) error {
	if err := outbound.Headers(headers).Validate(); err != nil {
		return err
	}
	if _, reserved := outbound.Headers(headers).Split(); len(reserved) > 0 {
		return field.Invalid("", "cannot replace %s", strings.Join(reserved, ", "))
	}
	return nil
}

func checkTimeout(timeout client.Seconds) error {
	if within := timeout >= 0.01 && float64(timeout) <= maxTimeout.Seconds(); timeout != 0 && !within {
		return field.Invalid("", "%v is not between 0.01 and %.0f seconds", timeout, maxTimeout.Seconds())
	}
	return nil
}

func checkSchedule(schedule client.Schedule) error {
	if schedule == "" {
		return nil
	}
	return new(endpoint.Schedule).EnvDecode(string(schedule))
}
