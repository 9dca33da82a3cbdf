package alerts

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
)

const (
	// roundTime is how long mails are sent before the log is read and the status stored again.
	roundTime = 2 * time.Second
	// giveUpAfter is how long a mail is tried that the server refuses. An outage of the server has no such limit.
	giveUpAfter = 3 * 24 * time.Hour
	// remindInterval is how often the log repeats that the server is down.
	remindInterval = 10 * time.Minute
)

// An outage is a run of failures that are about the mail server. Its zero value means that the server works.
type outage struct {
	problem         string
	since           time.Time
	failures        int
	retryAt, logged time.Time
}

// A candidate is an alert with what it belongs to.
type candidate struct {
	endpoint *endpoint.Endpoint
	queue    *queue
	alert    *alert
}

// sendDue sends the alerts that the limits allow, one at a time. It starts none once stop is closed.
func (t *term) sendDue(ctx context.Context, stop <-chan struct{}) error {
	for end := time.Now().Add(roundTime); len(t.queues) > 0 && time.Now().Before(end); {
		next, err := t.choose(ctx)
		if err != nil || next == nil || time.Now().Before(t.outage.retryAt) {
			return err
		}
		select {
		case <-stop:
			return nil
		default:
		}
		if err := t.lease.Check(); err != nil {
			return err
		}
		if err := t.send(ctx, next); err != nil {
			return err
		}
	}
	return nil
}

// choose returns the alert to send next, or nil. It drops those whose endpoint or address has been removed.
func (t *term) choose(ctx context.Context) (best *candidate, err error) {
	now := time.Now()
	all, err := t.Registry.Since(ctx, now)
	if err != nil {
		return nil, err
	}
	for id, q := range t.queues {
		e := cmp.Or(all.Records[id], &endpoint.Endpoint{})
		if q.keepOnly(e.AlertEmails) {
			if err := t.saveQueue(ctx, q); err != nil {
				return nil, err
			}
		}
		for _, a := range q.Alerts {
			c := &candidate{endpoint: e, queue: q, alert: a}
			if !now.Before(a.retryAt) && t.allowances.allow(limitsOf(e, a.To), now) && (best == nil || t.precedes(c, best)) {
				best = c
			}
		}
	}
	return best, nil
}

// precedes puts a mail that keeps failing behind the others, and then the tenants that have had the most mail.
func (t *term) precedes(a, b *candidate) bool {
	used := func(c *candidate) time.Time { return t.allowances[tenantLimit(c.endpoint.Tenant).key] }
	return cmp.Or(cmp.Compare(a.alert.failures, b.alert.failures), used(a).Compare(used(b)), a.alert.Since.Compare(b.alert.Since)) < 0
}

// send tries one mail and records the result. It returns an error only if ctx has ended.
func (t *term) send(ctx context.Context, c *candidate) error {
	msg, err := compose(t.config.From, c.endpoint, c.alert)
	if err != nil {
		return t.noteRefusal(ctx, c, &refusal{error: err, permanent: true})
	}
	err = t.config.send(ctx, msg)
	refused, isRefused := errors.AsType[*refusal](err)
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case isRefused:
		t.endOutage()
		return t.noteRefusal(ctx, c, refused)
	case err != nil:
		c.alert.failures++
		t.noteOutage(ctx, err)
		return nil
	default:
		t.endOutage()
		return t.noteSent(ctx, c)
	}
}

func (t *term) noteSent(ctx context.Context, c *candidate) error {
	t.count(ctx, "sent")
	t.Log.Info("alert mailed", "endpoint", c.endpoint.ID, "state", c.alert.latest().State, "to", c.alert.To)
	c.queue.remove(c.alert)
	if err := t.saveQueue(ctx, c.queue); err != nil {
		return err
	}
	for _, l := range limitsOf(c.endpoint, c.alert.To) {
		if err := save(ctx, t, t.limitStore, allowancesKey+"."+l.key, t.allowances.charge(l, time.Now())); err != nil {
			return err
		}
	}
	return nil
}

// noteRefusal puts one mail off. Even a permanent refusal is tried again, because a relay that is set up wrongly
// refuses good addresses in the same words.
func (t *term) noteRefusal(ctx context.Context, c *candidate, refused *refusal) error {
	a, now := c.alert, time.Now()
	t.count(ctx, "refused")
	if a.RefusedSince.IsZero() {
		a.RefusedSince, a.failures = now.UTC(), 0
		t.Log.Warn("an alert mail was refused; will retry", "endpoint", c.endpoint.ID, "to", a.To, "error", refused.Error())
	}
	a.failures++
	a.Refusal, a.retryAt = refused.Error(), now.Add(doubling(2*time.Second, 15*time.Minute, a.failures))
	if refused.permanent {
		a.retryAt = now.Add(doubling(5*time.Minute, 6*time.Hour, a.failures))
	}
	if now.Sub(a.RefusedSince) >= giveUpAfter {
		t.count(ctx, "abandoned")
		t.Log.Error("an alert mail has been refused for three days, and is given up", "endpoint", c.endpoint.ID, "to", a.To, "error", a.Refusal)
		c.queue.remove(a)
	}
	return t.saveQueue(ctx, c.queue)
}

func (t *term) noteOutage(ctx context.Context, err error) {
	o, now := &t.outage, time.Now()
	t.count(ctx, "failed")
	if o.since.IsZero() {
		o.since = now.UTC()
	}
	o.failures++
	o.problem, o.retryAt = err.Error(), now.Add(doubling(time.Second, 30*time.Second, o.failures))
	if now.Sub(o.logged) >= remindInterval {
		o.logged = now
		t.Log.Warn("cannot send alert mail; it is kept, and will be retried", "error", err)
	}
}

func (t *term) endOutage() {
	if !t.outage.since.IsZero() {
		t.Log.Info("the mail server works again", "after", time.Since(t.outage.since).Round(time.Second).String())
	}
	t.outage = outage{}
}

// doubling returns the wait after a number of failures.
func doubling(first, most time.Duration, failures int) time.Duration {
	return min(first<<min(failures-1, 16), most)
}
