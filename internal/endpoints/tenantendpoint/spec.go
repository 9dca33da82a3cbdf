package tenantendpoint

import (
	"errors"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/ordering"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const (
	maxDescription = 1024
	// maxTimeout also bounds how long a tenant can hold up a sender that is stopping.
	maxTimeout = time.Minute
)

// apply makes the changes that a spec asks for, and returns the subscription that results.
func (s *Store) apply(spec *client.EndpointSpec, e *endpoint.Endpoint, secrets *Secrets, sub endpoint.Subscription) (endpoint.Subscription, error) {
	w := e.Webhook
	if spec.URL != nil && w.URL != "" && *spec.URL != w.URL {
		e.Health.Since = time.Now().UTC() // what the old one answers, even from now on, says nothing of the new
	}
	for _, f := range []struct {
		name string
		err  error
	}{
		{"url", set(&w.URL, spec.URL, s.checkURL)},
		{"events", set((*[]string)(&sub.Events), spec.Events, func(events []string) error { return endpoint.Patterns(events).Validate() })},
		{"format", set((*string)(&w.Format), spec.Format, w.Format.EnvDecode)},
		{"description", set(&w.Description, spec.Description, checkDescription)},
		{"headers", set((*map[string]string)(&secrets.Headers), spec.Headers, checkHeaders)},
		{"timeout", set((*client.Seconds)(&w.Timeout), spec.Timeout, checkTimeout)},
		{"retry_schedule", set((*client.Schedule)(&w.Schedule), spec.RetrySchedule, checkSchedule)},
		{"rate_limit", set(&w.RateLimit, spec.RateLimit, endpoint.CheckRate)},
	} {
		if f.err != nil {
			return sub, field.Invalid(f.name, "%w", f.err)
		}
	}
	if err := applyOrder(spec, e, &sub); err != nil {
		return sub, field.Invalid("order_by", "%w", err)
	}
	if spec.Active != nil && *spec.Active {
		e.Resume()
	} else if spec.Active != nil {
		w.Paused = true
	}
	return sub, nil
}

// applyOrder lets ordered and order_by replace each other. A false or an empty list turns off only its own kind,
// so a client that knows nothing of order_by can send back what it has read.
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

// set takes a value that was given, and checks it.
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
