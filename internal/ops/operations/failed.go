package operations

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"time"
	"unique"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// maxChosen is how many failed deliveries RetryFailed chooses before it queues any. Each takes 40 bytes.
const maxChosen = 500_000

// A RetryRequest chooses failed deliveries. An empty field chooses all.
type RetryRequest = client.RetryRequest

// RetryFailed gives each chosen failed delivery one more attempt, the oldest first. It does nothing if history that
// the index is missing could have such a delivery.
func (s *Service) RetryFailed(ctx context.Context, scope Scope, request *RetryRequest) (Queued, error) {
	return fromIndex(ctx, s, func() (Queued, error) { return s.retryFailed(ctx, scope, request) })
}

// CountFailed is RetryFailed as a dry run.
func (s *Service) CountFailed(ctx context.Context, scope Scope, request *RetryRequest) (Queued, error) {
	dryRun := *request
	dryRun.DryRun = true
	return s.RetryFailed(ctx, scope, &dryRun)
}

func (s *Service) retryFailed(ctx context.Context, scope Scope, request *RetryRequest) (Queued, error) {
	p, err := Query{Type: request.Type, Outcome: string(attempt.Failed), Since: request.Since, Until: request.Until}.parse(scope)
	if err != nil {
		return Queued{}, err
	}
	asked, err := s.pendingManualRetries(ctx, scope, request.Endpoint)
	if err != nil {
		return Queued{}, err
	}
	ids, err := s.pushEndpointIDs(ctx, scope, request.Endpoint)
	if err != nil {
		return Queued{}, err
	}
	return s.queueFailed(ctx, s.index.OldestFirst(ids, p.Filter, MaxLimit), asked, request.DryRun)
}

// queueFailed reads all the pages before it queues anything. While the index is being built, any page can turn out to
// need missing history, because an old delivery has had an attempt since the page before.
func (s *Service) queueFailed(ctx context.Context, pages iter.Seq2[[]index.Delivery, error], asked map[string]*roaring64.Bitmap, dryRun bool) (queued Queued, err error) {
	logInfo, err := s.log.Info(ctx)
	if err != nil {
		return Queued{}, err
	}
	var chosen []failure
	for rows, err := range pages {
		if err != nil {
			return Queued{}, err
		}
		for i := range rows {
			row := &rows[i]
			if row.Sequence < logInfo.State.FirstSeq {
				queued.Expired++
				continue
			}
			queued.Count++
			isPending := asked[row.Endpoint] != nil && asked[row.Endpoint].Contains(row.Sequence)
			if !dryRun && !isPending {
				chosen = append(chosen, failureOf(row))
			}
		}
		if len(chosen) < maxChosen {
			continue
		}
		// Only an index that has all the history is certain to give the remaining pages.
		if missing := s.index.Incomplete(); missing != nil {
			return Queued{}, index.Behind(missing)
		}
		if err := s.addManual(ctx, chosen); err != nil {
			return Queued{}, err
		}
		chosen = chosen[:0]
	}
	return queued, s.addManual(ctx, chosen)
}

// A failure is what a manual retry needs of a delivery, in little memory.
type failure struct {
	kind     unique.Handle[failureKind]
	event    store.Ref
	updated  int64
	attempts int
}

type failureKind struct{ endpoint, tenant, eventType string }

func failureOf(d *index.Delivery) failure {
	kind := unique.Make(failureKind{endpoint: d.Endpoint, tenant: d.Tenant, eventType: d.Type})
	return failure{kind: kind, event: d.Ref(), updated: d.Updated().UnixNano(), attempts: d.Attempts}
}

func (s *Service) addManual(ctx context.Context, failures []failure) error {
	for batch := range slices.Chunk(failures, MaxLimit) {
		byEndpoint := map[string][]*attempt.Retry{}
		for _, f := range batch {
			kind := f.kind.Value()
			r := attempt.OneMore(f.event, kind.tenant, kind.eventType, f.attempts, time.Unix(0, f.updated).UTC())
			byEndpoint[kind.endpoint] = append(byEndpoint[kind.endpoint], r)
		}
		for id, retries := range byEndpoint {
			if err := s.retries.Add(ctx, id, retries); err != nil {
				return fmt.Errorf("queue the retries, which is safe to repeat: %w", err)
			}
		}
	}
	return nil
}

// pushEndpointIDs is like listedIDs, but leaves out pull endpoints, and refuses the id of one.
func (s *Service) pushEndpointIDs(ctx context.Context, scope Scope, id string) (ids []string, err error) {
	endpoints, err := s.endpoints(ctx, scope, id)
	if err != nil {
		return nil, err
	}
	for _, e := range endpoints {
		if !e.Pulls() {
			ids = append(ids, e.ID)
		} else if id != "" {
			return nil, endpoint.ErrPulls
		}
	}
	return ids, s.index.SyncRecent(ctx, indexTimeout)
}
