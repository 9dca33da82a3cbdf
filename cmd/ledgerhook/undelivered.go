package main

import (
	"context"
	"fmt"
	"net/url"
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
)

// maxNamedEndpoints is how many endpoints a warning describes one by one.
const maxNamedEndpoints = 5

// statusOf returns the status of one endpoint, or of all if id is empty.
func (o *operator) statusOf(ctx context.Context, id string) (status operations.Status, err error) {
	err = o.get(ctx, "/v1/status", url.Values{"endpoint": {id}}, &status)
	return status, err
}

// warnOfNothingToSend is for a command that has found nothing to send to an endpoint, or to any if id is empty. It gives
// the reason, and says what is undelivered all the same.
func (o *operator) warnOfNothingToSend(ctx context.Context, reason, id string) {
	if r := rangeOf(o.flags); r.isSet() {
		reason += " in the range " + r.String()
	}
	o.warn([]string{"there is nothing to send, because " + reason + "."})
	status, err := o.statusOf(ctx, id)
	if err != nil {
		o.warn([]string{"cannot tell what is still undelivered: " + err.Error()})
		return
	}
	o.warn(describeUndelivered(status))
}

func describeUndelivered(status operations.Status) (lines []string) {
	behind := slices.DeleteFunc(status.Endpoints, func(e operations.EndpointStatus) bool { return e.Backlog+e.Failed == 0 || e.Mode == endpoint.Pull })
	for _, e := range behind[:min(len(behind), maxNamedEndpoints)] {
		state := ""
		if e.State.Held() {
			state = fmt.Sprintf(" is %s, and", e.State)
		}
		lines = append(lines, fmt.Sprintf("%s%s still has %d waiting and %d failed; 'ledgerhook recover --endpoint %s' sends them.", e.ID, state, e.Backlog, e.Failed, e.ID))
	}
	if len(behind) > maxNamedEndpoints {
		lines = append(lines, fmt.Sprintf("more endpoints with undelivered events: %d; 'ledgerhook status' lists them.", len(behind)-maxNamedEndpoints))
	}
	if status.IndexBehind > 0 {
		lines = append(lines, "the index is catching up, so more may be undelivered; 'ledgerhook recover' does not depend on it.")
	}
	return lines
}
