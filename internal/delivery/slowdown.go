package delivery

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// A limit is a bound that endpoints share. Its value is the label of the metric.
type limit string

const (
	limitRequests limit = "requests"
	limitMemory   limit = "memory"
	limitBudget   limit = "budget"
)

func (l limit) explanation() string {
	switch l {
	case limitRequests:
		return "an endpoint has its share of the requests in flight, and waits; LEDGERHOOK_MAX_IN_FLIGHT and the limit on open files set the total"
	case limitMemory:
		return "an endpoint has its share of the memory, and waits; GOMEMLIMIT or the container's limit sets the total"
	default:
		return "a tenant has used its budget, so its replays, manual retries and quick retries are slowed; LEDGERHOOK_TENANT_BUDGET sets it"
	}
}

// slowdowns reports that a limit has made an attempt wait. It logs that once a minute for each tenant and limit.
type slowdowns struct {
	metrics *metrics
	log     *slog.Logger

	mu     sync.Mutex
	logged map[slowdown]time.Time
}

type slowdown struct {
	tenant string
	limit  limit
}

func newSlowdowns(m *metrics, log *slog.Logger) *slowdowns {
	return &slowdowns{metrics: m, log: log, logged: map[slowdown]time.Time{}}
}

func (s *slowdowns) report(tenant, endpoint string, reached limit) {
	s.metrics.slowed(context.Background(), reached)
	s.mu.Lock()
	defer s.mu.Unlock()
	key := slowdown{tenant: tenant, limit: reached}
	if time.Since(s.logged[key]) >= time.Minute {
		s.logged[key] = time.Now()
		s.log.Warn(reached.explanation(), "tenant", tenant, "endpoint", endpoint)
	}
}
