// Package source is what the readers of ledgers' databases share: one replica at a
// time works, its events reach the log in order and once, and it reports how it is doing.
//
// Each source has one record in NATS, which is its lease, its checkpoint and its
// status. Every event carries a mark of where it came from, so the log itself says
// what was published after the last checkpoint. That holds however long a source
// was away, and does not depend on the log's duplicate window.
package source

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// ServiceName is the service that runs the sources.
const ServiceName = "ledger-source"

// A Name says which source is meant. An installation has at most one of each.
type Name string

// The sources.
const (
	Blnk   Name = "blnk"
	Outbox Name = "outbox"
)

// A State says what a source is doing.
type State string

// The states.
const (
	Starting   State = "starting"
	CatchingUp State = "catching_up"
	Loading    State = "loading_balances"
	Running    State = "running"
	// Failing means that it keeps trying, and its Error says what is wrong.
	Failing State = "failing"
	// Stopped means that no replica is at work.
	Stopped State = "stopped"
	// Disconnected means that an operator has stopped it on purpose.
	Disconnected State = "disconnected"
)

// Words is the state for people to read.
func (s State) Words() string { return strings.ReplaceAll(string(s), "_", " ") }

// stoppedAfter is the age at which a record no longer speaks for a running replica.
const stoppedAfter = 3 * leaseTime

// A Record is a source as it is stored.
type Record struct {
	// Token is in the mark of each of the source's events, so that no other publisher can imitate one.
	Token string `json:"token"`
	// Holder is the replica that has the lease, if any. Renewed is when the record was last written.
	Holder  string    `json:"holder,omitzero"`
	Renewed time.Time `json:"renewed"`
	// Target is the database that the last holder was set to read.
	Target string `json:"target"`
	// Disconnected is set from an operator's disconnect until the source's next Save.
	Disconnected bool `json:"disconnected,omitzero"`

	// Checkpoint is the source's own. It accounts for every event of the source up to
	// Sequence in the log. Stored is when the message at that sequence was stored.
	Checkpoint jsontext.Value `json:"checkpoint,omitzero"`
	Sequence   uint64         `json:"seq"`
	Stored     time.Time      `json:"stored,omitzero"`

	Report Report `json:"report"`
}

// A Report is what a source says about itself.
type Report struct {
	State State  `json:"state"`
	Error string `json:"error,omitzero"`
	// Tenant is set once the source answers for every new row of Blnk's.
	Tenant string `json:"tenant,omitzero"`
	// CaughtUp is a time before which all that the ledger committed is in the log.
	CaughtUp time.Time `json:"caught_up"`
	HeldWAL  int64     `json:"held_wal,omitzero"`
	BadRows  int64     `json:"bad_rows,omitzero"`
	// Incidents counts what an operator should hear of, and Incident is the latest.
	Incidents  int64     `json:"incidents,omitzero"`
	Incident   string    `json:"incident,omitzero"`
	IncidentAt time.Time `json:"incident_at,omitzero"`
}

// A Status is a source as the API shows it.
type Status struct {
	Name Name `json:"name" enum:"blnk,outbox"`
	// Database has no user and no password.
	Database string `json:"database"`
	Tenant   string `json:"tenant,omitzero"`
	State    State  `json:"state" enum:"starting,catching_up,loading_balances,running,failing,stopped,disconnected"`
	Error    string `json:"error,omitzero"`

	Lag     float64 `json:"lag_seconds" doc:"The age of the oldest commit that may not be in the log yet."`
	HeldWAL int64   `json:"held_wal_bytes" doc:"The WAL that PostgreSQL keeps for the replication slot, as of reported_at."`
	BadRows int64   `json:"bad_rows" doc:"Rows that stay in the outbox table because they are not valid events."`

	Incidents  int64     `json:"incidents" doc:"How often the slot was lost, or a row could not be sent whole."`
	Incident   string    `json:"last_incident,omitzero"`
	IncidentAt time.Time `json:"last_incident_at,omitzero"`
	Reported   time.Time `json:"reported_at"`
}

// Alive reports whether a replica is working on the source, or trying to.
func (r *Record) Alive() bool {
	return time.Since(r.Renewed) < stoppedAfter && (r.Holder != "" || r.Report.Error != "")
}

// State returns what the source is doing now.
func (r *Record) State() State {
	switch {
	case r.Disconnected && !r.Alive():
		return Disconnected
	case !r.Alive():
		return Stopped
	case r.Report.Error != "":
		return Failing
	default:
		return r.Report.State
	}
}

// Follows reports whether the source answers for the tenant's Blnk.
func (r *Record) Follows(tenant string) bool {
	return tenant != "" && r.Report.Tenant == tenant && !r.Disconnected
}

func (r *Record) status(name Name) Status {
	s := Status{
		Name: name, Database: r.Target, Tenant: r.Report.Tenant, State: r.State(), Error: r.Report.Error,
		HeldWAL: r.Report.HeldWAL, BadRows: r.Report.BadRows, Reported: r.Renewed,
		Incidents: r.Report.Incidents, Incident: r.Report.Incident, IncidentAt: r.Report.IncidentAt,
	}
	asOf := r.Renewed
	if s.State == Stopped {
		asOf = time.Now()
	}
	if s.State != Disconnected {
		s.Lag = max(asOf.Sub(r.Report.CaughtUp), 0).Round(time.Millisecond).Seconds()
	}
	return s
}

// LagText is the lag for people to read.
func (s Status) LagText() string {
	return time.Duration(s.Lag * float64(time.Second)).Round(100 * time.Millisecond).String()
}

// HeldWALText is the held WAL for people to read.
func (s Status) HeldWALText() string { return fmt.Sprintf("%.1f MiB", float64(s.HeldWAL)/(1<<20)) }

// Problem says in a sentence what needs an operator's attention now, and is empty if nothing does.
func (s Status) Problem() string {
	switch {
	case s.State == Failing:
		return s.Error
	case s.State == Stopped && s.Name == Blnk:
		return "no ledger-source service is following this database, and its slot keeps WAL meanwhile; start one, or run `ledgerhook blnk disconnect`"
	case s.State == Stopped:
		return "no ledger-source service is relaying this table; start one, or run `ledgerhook outbox disconnect`"
	case s.BadRows > 0:
		return fmt.Sprintf("rows that are not valid events: %d; they stay in the table, with the reason in its column error", s.BadRows)
	default:
		return ""
	}
}

// A Store reads the sources' records. It is safe for concurrent use.
type Store struct{ bucket *store.Bucket[Record] }

// NewStore returns a handle on the records.
func NewStore(js jetstream.JetStream) *Store {
	return &Store{bucket: store.NewBucket[Record](js, streams.State)}
}

func (n Name) key() string { return "source." + string(n) }

// Get returns a source's record, which is zero if the source has never run.
func (s *Store) Get(ctx context.Context, name Name) (Record, error) {
	record, _, err := s.get(ctx, name)
	return record, err
}

func (s *Store) get(ctx context.Context, name Name) (Record, uint64, error) {
	record, revision, err := s.bucket.Get(ctx, name.key())
	if errors.Is(err, store.ErrNotFound) {
		return Record{}, revision, nil
	}
	return record, revision, err
}

// Statuses reports on each source that has ever run.
func (s *Store) Statuses(ctx context.Context) (statuses []Status, err error) {
	for _, name := range []Name{Blnk, Outbox} {
		record, err := s.Get(ctx, name)
		if err != nil {
			return nil, err
		}
		if record.Token != "" {
			statuses = append(statuses, record.status(name))
		}
	}
	return statuses, nil
}

// ErrRunning refuses a change that the running service would undo.
var ErrRunning = errors.New("a ledger-source service is at work on it; remove the database's URL from the settings, restart, and run this again")

// A Disconnection says how a source is disconnected.
type Disconnection struct {
	// Forget removes the record, so that the next start is a first start.
	Forget bool
	// NoneRunning is set by a caller that knows a recent lease to be left over from a crash.
	NoneRunning bool
}

// Disconnect marks a source as stopped on purpose.
func (s *Store) Disconnect(ctx context.Context, name Name, how Disconnection) error {
	return store.Contend(ctx, func() error {
		record, revision, err := s.get(ctx, name)
		switch {
		case err != nil || record.Token == "":
			return err
		case record.Alive() && !how.NoneRunning:
			return ErrRunning
		case how.Forget:
			return s.bucket.Delete(ctx, name.key(), revision)
		}
		record.Holder, record.Disconnected, record.Report.Error = "", true, ""
		record.Report.HeldWAL, record.Report.BadRows = 0, 0
		_, err = s.bucket.Put(ctx, name.key(), record, revision)
		return err
	})
}
