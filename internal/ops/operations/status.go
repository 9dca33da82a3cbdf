package operations

import (
	"context"
	"errors"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/ops/alerts"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/capacity"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// Status reports the state of the log, the sources and the endpoints, to show whether anything is stuck.
type Status struct {
	// Log is left out for a tenant's key.
	Log *LogStatus `json:"log,omitzero"`
	// Capacity says how long it is until each store is full. It is left out for a tenant's key.
	Capacity *capacity.Outlook `json:"capacity,omitzero"`
	// Sources are the ledgers' databases that are being read, or once were. Like Log, they are left out for a
	// tenant's key.
	Sources []source.Status `json:"sources,omitempty"`
	// Damage has the incidents that need the operator, and Audit the state of the continuous audit. Both are left out
	// for a tenant's key.
	Damage damage.Incidents `json:"damage,omitempty"`
	Audit  *audit.Standing  `json:"audit,omitzero"`
	// Mail is left out for a tenant's key, and if mail is off and no endpoint asks for any.
	Mail *alerts.MailStatus `json:"mail,omitzero"`
	// BalancesPreparing is long work that the balances wait for, such as a migration. It is left out for a tenant's key.
	BalancesPreparing *balance.Task `json:"balances_preparing,omitzero"`
	// Halted says why the process that responded cannot do some of its work, such as a full disk or a lost secret.
	Halted []string `json:"halted,omitempty"`
	// Warnings name settings that are probably not what the operator meant. They are left out for a tenant's key.
	Warnings []string `json:"warnings,omitempty"`
	// IndexBehind is how many messages the index has yet to read, and so are missing from the counts.
	IndexBehind uint64 `json:"index_behind,omitzero"`
	// Incomplete is set while a new index is still reading the older part of the log, which the counts then lack.
	Incomplete *client.Incomplete `json:"incomplete,omitzero"`
	Endpoints  []EndpointStatus   `json:"endpoints"`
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
	// Mode is set only for a pull endpoint, which has no URL.
	Mode endpoint.Mode `json:"mode,omitzero" enum:"pull"`
	// URL has no password. For the global webhook it is only the origin, because no more is stored.
	URL         string         `json:"url"`
	Description string         `json:"description,omitzero"`
	State       endpoint.State `json:"state" enum:"active,failing,paused,disabled,inactive"`
	Reason      string         `json:"reason,omitzero"`
	// Backlog counts all waiting deliveries. Retries counts those among them that have had an attempt.
	Backlog int       `json:"backlog"`
	Retries uint64    `json:"retries"`
	Oldest  time.Time `json:"oldest_waiting_at,omitzero"`
	Failed  int       `json:"failed"`
	// Blocked counts the deliveries in the Backlog that are stored separately because they wait for an earlier
	// event with the same ordering key.
	Blocked uint64 `json:"blocked,omitzero"`
	// Manual counts the retries that an operator has asked for and that have not been made yet.
	Manual uint64 `json:"manual,omitzero"`
	// CertificateExpires is when the endpoint's client certificate or private CA expires, whichever is first. Warning
	// says so from 30 days before.
	CertificateExpires time.Time `json:"certificate_expires_at,omitzero"`
	Warning            string    `json:"warning,omitzero"`
	// PublicKey verifies the requests if they are signed with Ed25519.
	PublicKey string `json:"public_key,omitzero"`
}

// Address returns the URL, or for a pull endpoint a text to show in its place.
func (e EndpointStatus) Address() string {
	if e.Mode == endpoint.Pull {
		return "pull endpoint " + e.ID
	}
	return e.URL
}

// Status reports on the endpoint with the id, or on all that the scope sees if id is empty. It succeeds even while
// the index is behind, since that is when it is needed most.
func (s *Service) Status(ctx context.Context, scope Scope, id string) (Status, error) {
	status, err := s.counts(ctx, scope, id)
	if err != nil || scope.Customer {
		return status, err
	}
	// Balances that cannot be read are reported as damage, and must not hide the rest.
	if progress, err := balance.NewStore(s.js).Progress(ctx); err == nil {
		status.BalancesPreparing = progress.Preparing
	}
	if s.capacity != nil {
		status.Capacity = new(s.capacity.Current(ctx))
	}
	if s.warnings != nil {
		status.Warnings = s.warnings(ctx)
	}
	return status, nil
}

// counts is Status without the parts that the gauges get in another way.
func (s *Service) counts(ctx context.Context, scope Scope, id string) (status Status, err error) {
	endpoints, err := s.endpoints(ctx, scope, id)
	if err != nil {
		return status, err
	}
	queues, err := s.retries.Queues(ctx)
	if err != nil {
		return status, err
	}
	err = s.index.Sync(ctx, indexTimeout/10)
	if behind, ok := errors.AsType[*index.BehindError](err); ok {
		status.IndexBehind = behind.Messages
	} else if err != nil {
		return status, err
	}
	status.Incomplete = s.index.Incomplete() // before the counts, so that it is set whenever they lack something
	standings, err := s.index.Standings()
	if err != nil {
		return status, err
	}
	for _, e := range endpoints {
		standing := standings[e.ID]
		if e.Pulls() {
			delete(queues, e.ID) // those from before a change of mode are not going to be made
		}
		view := EndpointStatus{
			ID: e.ID, Kind: e.Kind, Tenant: e.Tenant, State: e.State(), Reason: e.Health.Reason,
			Backlog: standing.Waiting, Oldest: standing.Oldest, Failed: standing.Failed,
			Manual: queues[e.ID][attempt.NowQueue], Blocked: queues[e.ID][attempt.BlockedQueue],
			CertificateExpires: e.Auth.TLS.FirstExpiry(), Warning: e.Auth.TLS.Warning(time.Now()), PublicKey: e.PublicKey(),
		}
		view.URL, view.Description = e.Describe()
		if e.Pulls() {
			view.Mode = endpoint.Pull
		}
		if e.Hook != nil && !e.Hook.Active {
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
	if status.Sources, err = source.NewStore(s.js).Statuses(ctx); err != nil {
		return status, err
	}
	status.Mail, err = alerts.ReadStatus(ctx, s.js, s.registry)
	if err != nil {
		return status, err
	}
	incidents, err := s.damage.All(ctx)
	if err != nil {
		return status, err
	}
	status.Damage, status.Audit = incidents.Open(), new(s.auditor.Standing())
	status.Log, err = s.logStatus(ctx)
	return status, err
}

func (s *Service) logStatus(ctx context.Context) (*LogStatus, error) {
	logInfo, err := s.log.Info(ctx)
	if err != nil {
		return nil, err
	}
	aside, err := s.aside.Info(ctx)
	if err != nil {
		return nil, err
	}
	return &LogStatus{
		First:     logInfo.State.FirstSeq,
		Last:      logInfo.State.LastSeq,
		Events:    logInfo.State.Msgs,
		Bytes:     logInfo.State.Bytes,
		MaxBytes:  max(logInfo.Config.MaxBytes, 0),
		Retention: int64(logInfo.Config.MaxAge.Seconds()),
		SetAside:  aside.State.Msgs,
	}, nil
}

// Activity sums up the attempts of an endpoint that Status has returned: by the
// hour for the last day, or by the minute for the last hour.
func (s *Service) Activity(e *EndpointStatus, byMinute bool) ([]index.Activity, error) {
	return s.index.Activity(e.ID, byMinute)
}
