package operations

import (
	"context"
	"errors"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
)

// Status is what is stuck, if anything is.
type Status struct {
	// Log is left out for a tenant's key.
	Log *LogStatus `json:"log,omitzero"`
	// Sources are the ledgers' databases that are read, or were. They too are left out for a tenant's key.
	Sources []source.Status `json:"sources,omitempty"`
	// IndexBehind is how many messages the counts do not have yet.
	IndexBehind uint64           `json:"index_behind,omitzero"`
	Endpoints   []EndpointStatus `json:"endpoints"`
}

// LogStatus is the extent of the log.
type LogStatus struct {
	First  uint64 `json:"first_seq"`
	Last   uint64 `json:"last_seq"`
	Events uint64 `json:"events"`
	Bytes  uint64 `json:"bytes"`
	// MaxBytes is 0 if the log has no limit of its own.
	MaxBytes  int64  `json:"max_bytes,omitzero"`
	Retention int64  `json:"retention_seconds"`
	SetAside  uint64 `json:"set_aside"`
}

// EndpointStatus is how one endpoint of any kind stands.
type EndpointStatus struct {
	ID     string        `json:"id"`
	Kind   endpoint.Kind `json:"kind" enum:"global,hook,endpoint"`
	Tenant string        `json:"tenant,omitzero"`
	// URL has no password. Of the global webhook's, only the host is stored.
	URL         string         `json:"url"`
	Description string         `json:"description,omitzero"`
	State       endpoint.State `json:"state" enum:"active,failing,paused,disabled,inactive"`
	Reason      string         `json:"reason,omitzero"`
	// Backlog is all that is waiting. Retries is those of them that have had an attempt.
	Backlog int       `json:"backlog"`
	Retries uint64    `json:"retries"`
	Oldest  time.Time `json:"oldest_waiting_at,omitzero"`
	Failed  int       `json:"failed"`
	// Blocked is those of the backlog that are set apart because they wait for an earlier event with the same ordering key.
	Blocked uint64 `json:"blocked,omitzero"`
	// Manual is the retries that were asked for, and are still to be made.
	Manual uint64 `json:"manual,omitzero"`
}

// Status reports on one endpoint, or on all that the scope sees. It answers even
// while the index is behind, since that is when it is wanted most.
func (d *Service) Status(ctx context.Context, scope Scope, id string) (status Status, err error) {
	endpoints, err := d.endpoints(ctx, scope, id)
	if err != nil {
		return status, err
	}
	queues, err := d.retries.Queues(ctx)
	if err != nil {
		return status, err
	}
	err = d.index.Sync(ctx, indexTimeout/10)
	if behind, ok := errors.AsType[*index.BehindError](err); ok {
		status.IndexBehind = behind.Messages
	} else if err != nil {
		return status, err
	}
	standings, err := d.index.Standings()
	if err != nil {
		return status, err
	}
	for _, e := range endpoints {
		s := standings[e.ID]
		view := EndpointStatus{
			ID: e.ID, Kind: e.Kind, Tenant: e.Tenant, State: e.State(), Reason: e.Health.Reason,
			Backlog: s.Waiting, Oldest: s.Oldest, Failed: s.Failed, Manual: queues[e.ID][attempt.NowQueue], Blocked: queues[e.ID][attempt.BlockedQueue],
		}
		if view.URL, view.Description = e.Describe(); e.Hook != nil && !e.Hook.Active {
			view.State = "inactive"
		}
		for wait, n := range queues[e.ID] {
			if wait != attempt.NowQueue && wait != attempt.BlockedQueue {
				view.Retries += n
			}
		}
		status.Endpoints = append(status.Endpoints, view)
	}
	if scope.Customer {
		return status, nil
	}
	if status.Sources, err = source.NewStore(d.js).Statuses(ctx); err != nil {
		return status, err
	}
	status.Log, err = d.logStatus(ctx)
	return status, err
}

func (d *Service) logStatus(ctx context.Context) (*LogStatus, error) {
	log, err := d.log.Info(ctx)
	if err != nil {
		return nil, err
	}
	aside, err := d.aside.Info(ctx)
	if err != nil {
		return nil, err
	}
	return &LogStatus{
		log.State.FirstSeq, log.State.LastSeq, log.State.Msgs, log.State.Bytes, max(log.Config.MaxBytes, 0), int64(log.Config.MaxAge.Seconds()), aside.State.Msgs,
	}, nil
}

// Activity sums up the attempts of an endpoint that Status has returned: by the
// hour for the last day, or by the minute for the last hour.
func (d *Service) Activity(e *EndpointStatus, byMinute bool) ([]index.Activity, error) {
	return d.index.Activity(e.ID, byMinute)
}
