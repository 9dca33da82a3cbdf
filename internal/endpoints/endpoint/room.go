package endpoint

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// ErrNoRoom is returned for a new endpoint whose consumer NATS would refuse, so that it would never get an event.
var ErrNoRoom = errors.New("the installation has as many endpoints and hooks as the NATS account's max_consumers allows; its operator must raise that limit")

// spareConsumers is how many of the log's consumers, up to half of them, are kept from endpoints. The global webhook,
// replays, the index, the balances and the audit need them.
const spareConsumers = 32

// checkRoom returns ErrNoRoom unless the log can have a consumer for e, beside those of the existing endpoints.
func (r *Registry) checkRoom(ctx context.Context, e *Endpoint, log *jetstream.StreamInfo, existing int) error {
	if e.Kind == Global {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, store.RequestTimeout)
	defer cancel()
	account, err := r.js.AccountInfo(ctx)
	if err != nil {
		return fmt.Errorf("read the NATS account's limits: %w", err)
	}
	tier := account.Tiers[fmt.Sprint("R", log.Config.Replicas)]
	for _, limit := range []int{log.Config.MaxConsumers, account.Limits.MaxConsumers, tier.Limits.MaxConsumers} {
		if limit > 0 && existing >= limit-min(spareConsumers, limit/2) {
			return ErrNoRoom
		}
	}
	return nil
}
