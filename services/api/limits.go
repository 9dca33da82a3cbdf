package api

import (
	"cmp"
	"context"
	"errors"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/resources"
	"github.com/ledgerhook/ledgerhook/internal/web/budget"
	"github.com/ledgerhook/ledgerhook/internal/web/connections"
	"github.com/ledgerhook/ledgerhook/internal/web/session"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

const (
	// memoryPerConnection is how much of the process's memory allows one connection. A connection takes at most
	// about a quarter of that, with its headers and a small body.
	memoryPerConnection = 512 << 10
	// memoryPerCostly is how much allows one costly request of the tenants, and one of the operator.
	memoryPerCostly = 64 << 20
	minCostly       = 8
	// operatorWait is the longest that a costly request of the operator waits for others of the operator.
	operatorWait = 15 * time.Second
)

// maxConnections returns how many connections the API may have open. It leaves three quarters of the process's files
// to the probes, the senders and the embedded server.
func (c *Config) maxConnections() int {
	return cmp.Or(int(c.MaxConnections), max(min(resources.Files()/4, int(resources.Memory()/memoryPerConnection)), minConnections))
}

// limits decides when a request whose caller is known may start. Tenants and the operator share nothing here, and the
// tenants leave the operator a quarter of the connections.
type limits struct {
	tenants        *budget.Budget
	publishing     *budget.Publishing
	operatorCostly *semaphore.Weighted
	refusalLogs    rate.Sometimes
}

func newLimits(config *Config) *limits {
	memory := resources.Memory()
	costly := max(memory/memoryPerCostly, minCostly)
	return &limits{
		tenants: budget.New(budget.Limits{
			Rate: int(config.TenantRate), WriteRate: int(config.TenantWriteRate),
			Present: config.maxConnections() * 3 / 4, Costly: int(costly), Counts: operations.MaxCustomerWalks, BodyBytes: bodyBudget(memory, event.MaxSize),
		}),
		publishing:     budget.NewPublishing(int64(config.PublishRate), int64(config.PublishBytes)),
		operatorCostly: semaphore.NewWeighted(costly),
		refusalLogs:    rate.Sometimes{Interval: time.Minute},
	}
}

// takeTurn waits until an authorized call may start. The caller calls done when the call has ended.
func (r *router) takeTurn(w http.ResponseWriter, c *call, op *operation) (done func(), err error) {
	switch {
	case op.access == open:
		return func() {}, nil
	case c.key == nil:
		return r.operatorTurn(c.Request, op.lane == budget.Costly && !op.slow)
	case op.scope == client.ScopePublish && c.key.Has(client.ScopePublish):
		return r.publisherTurn(w, c)
	default:
		// What acks can store is bounded by the events that are owed, as with deliveries.
		stores := (c.Method != http.MethodGet && c.Method != http.MethodHead && op.lane != budget.Ack) || op.stores
		return r.tenantTurn(w, c.Request, budget.Request{Tenant: c.key.Tenant, Credential: keyFromHeader(c.Header), Lane: op.laneOf(), Stores: stores})
	}
}

// publisherTurn refuses a key that is over its rates before the request's body is read.
func (r *router) publisherTurn(w http.ResponseWriter, c *call) (done func(), err error) {
	if err := r.limits.publishing.Take(c.key.Tenant, c.key.ID, 0, 0); err != nil {
		return nil, r.overBudget(w, c.Request, err)
	}
	return r.tenantTurn(w, c.Request, budget.Request{Tenant: c.key.Tenant, Credential: keyFromHeader(c.Header), Publishes: true})
}

// laneOf returns the lane for a tenant's request.
func (op *operation) laneOf() budget.Lane {
	switch {
	case strings.HasSuffix(op.route, "/test"):
		return budget.Test
	case op.lane == budget.Plain && op.slow:
		return budget.Costly
	default:
		return op.lane
	}
}

// portalTurn is takeTurn for a page of the portal. resume looks up the session that has the token.
func (r *router) portalTurn(w http.ResponseWriter, request *http.Request, token string, resume func() (session.Grant, error)) (done func(), err error) {
	if err := r.limits.tenants.Precheck(token); err != nil {
		return nil, r.overBudget(w, request, err)
	}
	grant, err := resume()
	if err != nil {
		return nil, err
	}
	stores := request.Method == http.MethodPost
	if grant.Operator {
		return r.operatorTurn(request, !stores)
	}
	// Nearly every page lists deliveries, also the one that answers a form.
	lane := budget.Costly
	switch {
	case stores && strings.HasSuffix(request.Pattern, "/test"):
		lane = budget.Test
	case stores && strings.HasSuffix(request.Pattern, "/replay"), strings.HasSuffix(request.Pattern, "/statement"), strings.HasSuffix(request.Pattern, ".csv"):
		lane = budget.Count
	}
	return r.tenantTurn(w, request, budget.Request{Tenant: grant.Tenant, Credential: token, Lane: lane, Stores: stores})
}

// tenantTurn protects the request's connection for exactly as long as the request counts against the budget.
func (r *router) tenantTurn(w http.ResponseWriter, request *http.Request, wanted budget.Request) (done func(), err error) {
	ctx := request.Context()
	connections.Keep(ctx)
	wanted.BodyBytes = mostBodyBytes(request, event.MaxSize)
	if wanted.Publishes {
		wanted.BodyBytes = mostBodyBytes(request, maxKeyBatch)
	}
	end, err := r.limits.tenants.Admit(ctx, wanted)
	if err != nil {
		connections.Release(ctx)
		return nil, r.overBudget(w, request, err)
	}
	return func() {
		end()
		connections.Release(ctx)
	}, nil
}

// operatorTurn has no rate. It only bounds the memory of the requests that read many events.
func (r *router) operatorTurn(request *http.Request, costly bool) (done func(), err error) {
	connections.Keep(request.Context())
	if !costly {
		return func() {}, nil
	}
	ctx, cancel := context.WithTimeout(request.Context(), operatorWait)
	defer cancel()
	if r.limits.operatorCostly.Acquire(ctx, 1) != nil {
		return nil, errTooManyRequests()
	}
	return func() { r.limits.operatorCostly.Release(1) }, nil
}

func errTooManyRequests() error {
	return refuse(http.StatusServiceUnavailable, "too many requests are in progress; send this one again")
}

// overBudget converts a *budget.ExceededError to its problem, and sets the response's headers for it. It returns any
// other error unchanged.
func (r *router) overBudget(w http.ResponseWriter, request *http.Request, err error) error {
	exceeded, ok := errors.AsType[*budget.ExceededError](err)
	if !ok {
		return err
	}
	r.limits.refusalLogs.Do(func() {
		r.process.Log.Warn("requests are being refused", "tenant", exceeded.Tenant, "because", exceeded.Error())
	})
	if request.ContentLength != 0 {
		w.Header().Set("Connection", "close") // or the server would wait for the body before it responds
	}
	seconds := int(math.Ceil(exceeded.RetryAfter.Seconds()))
	w.Header().Set("Retry-After", strconv.Itoa(seconds))
	status := http.StatusTooManyRequests
	if exceeded.Shared {
		status = http.StatusServiceUnavailable
	}
	return refuse(status, "%v; send the request again in %ds", exceeded, seconds)
}
