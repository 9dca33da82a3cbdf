package delivery

import (
	"sync"
	"sync/atomic"
)

// These are the bytes of memory that things are counted as.
const (
	// requestOverhead is a request's goroutines, buffers and TLS state.
	requestOverhead = 48 << 10
	// largestEvent is the log's limit on a message. It stands for the size of an event that has not been read yet.
	largestEvent = 640 << 10
	// resultBytes is an attempt's result while it waits to be recorded.
	resultBytes = 2 << 10
	// taskBytes is a task without its event, and deliveryBytes one unfinished delivery of an endpoint with an order.
	taskBytes, deliveryBytes = 640, 400
)

// mostMemory is the most that an engine's pools are derived from. More would make nothing faster.
const mostMemory = 2 << 30

// requestBytes is the memory of a request, which has its event once as it was stored and once as it is sent.
func requestBytes(eventSize int) int64 { return requestOverhead + 2*int64(eventSize) }

// capacity is what one engine may use of its process, and who has how much of it.
type capacity struct {
	// requests counts those in flight. The other pools count bytes: sending has the requests and their unrecorded
	// results, bodies has the events that wait for their request, and tracking has all else that is known of those.
	requests, sending, bodies, tracking pool
	config                              *Config

	mu      sync.Mutex
	tenants map[string]*tenantUse
}

// tenantUse is what all of one tenant's endpoints have together.
type tenantUse struct {
	sending, bodies, tracking atomic.Int64
	budget                    *budget
}

// shares is one endpoint's part of each of capacity's pools, and its tenant's budget.
type shares struct {
	requests, sending, bodies, tracking share
	// budget is nil for the global webhook, which belongs to no tenant.
	budget *budget
}

// newCapacity uses half of the memory and half of the files. The rest is left for the garbage collector, idle
// connections, the probes and the process's other services.
func newCapacity(config *Config, memory int64, files int) *capacity {
	memory = min(memory, mostMemory)
	connections := int64(files / 2)
	return &capacity{
		requests: pool{size: min(int64(config.MaxInFlight), connections*3/4), limit: connections},
		sending:  pool{size: memory * 3 / 16, limit: memory / 4},
		bodies:   pool{size: memory / 8},
		tracking: pool{size: memory / 8},
		config:   config, tenants: map[string]*tenantUse{},
	}
}

// newShares returns empty shares for an endpoint of the tenant.
func (c *capacity) newShares(tenant string) *shares {
	c.mu.Lock()
	defer c.mu.Unlock()
	use := c.tenants[tenant]
	if use == nil {
		use = &tenantUse{}
		if tenant != "" {
			use.budget = newBudget(c.config)
		}
		c.tenants[tenant] = use
	}
	return &shares{
		requests: share{pool: &c.requests},
		sending:  share{pool: &c.sending, tenant: &use.sending},
		bodies:   share{pool: &c.bodies, tenant: &use.bodies},
		tracking: share{pool: &c.tracking, tenant: &use.tracking},
		budget:   use.budget,
	}
}
