package main

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// This file says how much a command is about to delete or send. A preview that cannot be read never stops the command,
// because a key may have the right to change what it cannot read. If the object does not exist, there is no preview,
// and the command itself reports that.

// A backlog is the state of an endpoint or a hook before a command changes it.
type backlog struct {
	operations.EndpointStatus
	// isExact is false while the server's index is behind.
	isExact bool
}

func (b backlog) count(n int, noun string) string {
	if b.isExact {
		return plural(n, noun)
	}
	return "at least " + plural(n, noun)
}

// readBacklog returns the backlog of the command's first argument, or nil if the tenant has no such endpoint of that kind.
func readBacklog(ctx context.Context, o *operator, kind endpoint.Kind) (*backlog, error) {
	var status operations.Status
	err := o.Do(ctx, http.MethodGet, "/v1/status?"+url.Values{"tenant": {o.tenant()}, "endpoint": {o.args[0]}}.Encode(), nil, &status)
	if err != nil && !hasStatus(err, http.StatusNotFound) {
		return nil, err
	}
	i := slices.IndexFunc(status.Endpoints, func(e operations.EndpointStatus) bool { return e.ID == o.args[0] && e.Kind == kind })
	if i < 0 {
		return nil, nil
	}
	return &backlog{EndpointStatus: status.Endpoints[i], isExact: status.IndexBehind == 0 && status.Incomplete == nil}, nil
}

// confirmUncounted asks about an action whose size could not be read. A script gets no message, because the action
// either reports the same error or works as it always has.
func confirmUncounted(ctx context.Context, o *operator, action string, cause error) error {
	if !o.willAsk() {
		return nil
	}
	if !hasStatus(cause, http.StatusForbidden) && !hasStatus(cause, http.StatusServiceUnavailable) && !hasStatus(cause, http.StatusTooManyRequests) {
		return cause
	}
	return o.confirm(ctx, fmt.Sprintf("This %s. They could not be counted: %v.", action, cause))
}

func confirmDeletion(ctx context.Context, o *operator, kind endpoint.Kind) error {
	b, err := readBacklog(ctx, o, kind)
	if err != nil {
		return confirmUncounted(ctx, o, fmt.Sprintf("deletes %s, and drops its waiting and failed deliveries", o.args[0]), err)
	}
	if b == nil {
		return nil
	}
	if b.isExact && b.Backlog+b.Failed == 0 {
		return o.confirm(ctx, fmt.Sprintf("This deletes %s (%s), which has no waiting or failed deliveries.", b.ID, b.Address()))
	}
	return o.confirm(ctx, fmt.Sprintf("This deletes %s (%s). It has %s and %s, which can then never be sent.",
		b.ID, b.Address(), b.count(b.Backlog, "waiting delivery"), b.count(b.Failed, "failed delivery")))
}

func confirmResume(ctx context.Context, o *operator) error {
	b, err := readBacklog(ctx, o, endpoint.Webhook)
	if err != nil {
		return confirmUncounted(ctx, o, "sends the waiting deliveries of "+o.args[0], err)
	}
	if b == nil || !b.State.Held() || b.Mode == endpoint.Pull || (b.isExact && b.Backlog == 0) {
		return nil
	}
	return o.confirm(ctx, fmt.Sprintf("This sends %s to %s.", b.count(b.Backlog, "waiting delivery"), b.URL))
}

func confirmSkip(ctx context.Context, o *operator, id string, sequence uint64) error {
	d, err := o.Delivery(ctx, id, sequence)
	if err != nil || d.Outcome != "waiting" {
		return nil //nolint:nilerr // the skip reports why there is nothing to skip
	}
	return o.confirm(ctx, fmt.Sprintf("This gives up on 1 delivery to %s: %s, after %s.", d.Endpoint, describeDelivery(d.Delivery), plural(d.Attempts, "attempt")))
}

func describeDelivery(d client.Delivery) string {
	if d.EventID == "" {
		return fmt.Sprintf("#%d %s", d.Sequence, d.Type)
	}
	return fmt.Sprintf("#%d %s with the id %s", d.Sequence, d.Type, d.EventID)
}

// confirmAck counts only for a person, because counting reads the events, and a script acks after every page.
func confirmAck(ctx context.Context, o *operator, through uint64) error {
	if !o.willAsk() {
		return nil
	}
	const action = "records the events as delivered, so that the feed no longer starts with them"
	e, err := o.Endpoint(ctx, o.args[0])
	if err != nil {
		return confirmUncounted(ctx, o, action, err)
	}
	if e.AckedSequence == nil || *e.AckedSequence >= through {
		return nil
	}
	statement, err := o.Statement(ctx, e.ID, client.StatementQuery{FromSeq: *e.AckedSequence + 1, ToSeq: through})
	if err != nil {
		return o.confirm(ctx, fmt.Sprintf("This %s. They could not be counted: %v.", action, err))
	}
	return o.confirm(ctx, fmt.Sprintf("This records %s as delivered, so that the feed no longer starts with them.", plural(statement.Count, "event")))
}

func confirmRevocation(ctx context.Context, o *operator) error {
	keys, _ := o.Keys(ctx) // revoking needs the same rights, and reports the same error
	i := slices.IndexFunc(keys, func(key client.Key) bool { return key.ID == o.args[0] })
	if i < 0 {
		return nil
	}
	key := keys[i]
	return o.confirm(ctx, fmt.Sprintf("This ends the key %s of the tenant %s (name: %q, scopes: %s, last used: %s).",
		key.ID, key.Tenant, key.Name, scopesOf(key), timeOrNever(key.LastUsedAt)))
}
