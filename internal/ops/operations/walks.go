package operations

import (
	"errors"
	"sync"
)

// maxWalks bounds the audits and the replays being counted in one process.
const maxWalks = 4

// MaxCustomerWalks is how many of those all customers together may have.
const MaxCustomerWalks = maxWalks - 1

// ErrBusy is returned when too many walks of the log are in progress.
var ErrBusy = errors.New("too many audits and replays are being prepared; try again shortly")

// walks limits the walks of the log that are in progress. Each customer can run one at a time, and all customers
// together must leave one of the maxWalks free for the operator.
type walks struct {
	mu        sync.Mutex
	running   int
	customers map[string]bool
}

func (w *walks) begin(scope Scope) (end func(), err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.running == maxWalks || (scope.Customer && (w.customers[scope.Tenant] || len(w.customers) == MaxCustomerWalks)) {
		return nil, ErrBusy
	}
	w.running++
	if scope.Customer {
		w.customers[scope.Tenant] = true
	}
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.running--
		if scope.Customer {
			delete(w.customers, scope.Tenant)
		}
	}, nil
}
