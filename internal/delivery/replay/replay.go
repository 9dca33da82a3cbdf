// Package replay stores the jobs that send a range of the log again. The delivery engine runs each job on a
// consumer of its own.
package replay

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A State is where a job stands.
type State = client.ReplayState

// The states of a job. A job is done once each event has had its first attempt.
const (
	Running   = client.ReplayRunning
	Done      = client.ReplayDone
	Cancelled = client.ReplayCancelled
)

const (
	// maxRunning and maxKept limit the jobs of each endpoint.
	maxRunning = 5
	maxKept    = 50

	maxSelection = 512 << 10
)

// A Job is one replay to one endpoint.
type Job struct {
	ID       string `json:"id"`
	Endpoint string `json:"endpoint"`
	// From and To are the first and the last sequence that it sends.
	From uint64 `json:"from"`
	To   uint64 `json:"to"`
	// Events, if not empty, narrows the event types of the endpoint's subscription.
	Events      endpoint.Patterns `json:"events,omitempty"`
	OnlyMissing bool              `json:"only_missing,omitzero"`
	// Subscription is the endpoint's subscription at the time the job's events were counted. A later change does
	// not alter what the job sends. It is nil for a job created by the first release.
	Subscription *endpoint.Subscription `json:"subscription,omitzero"`
	// Missing is a roaring bitmap of the sequences to send, for OnlyMissing.
	Missing []byte  `json:"missing,omitempty"`
	Rate    float64 `json:"rate,omitzero"`
	Total   uint64  `json:"total"`
	// ByTenant is set if the tenant started the job, so that it counts against the tenant's budget.
	ByTenant bool `json:"by_tenant,omitzero"`
	// Attempts is the last sequence of the attempt log when the job was created.
	Attempts uint64    `json:"attempts"`
	State    State     `json:"state"`
	Created  time.Time `json:"created"`
	Ended    time.Time `json:"ended,omitzero"`
}

// SubscriptionOf returns the subscription that the job follows.
func (j *Job) SubscriptionOf(e *endpoint.Endpoint) endpoint.Subscription {
	if j.Subscription != nil {
		return *j.Subscription
	}
	return e.Subscription()
}

// Wants reports whether the job sends events of this tenant and type. It keeps to the endpoint's tenant and to
// the job's subscription. A job for only the missing events also takes what an earlier subscription was owed.
func (j *Job) Wants(e *endpoint.Endpoint, sequence uint64, tenant, eventType string) bool {
	subscribed := (e.Tenant == "" || e.Tenant == tenant) && j.SubscriptionOf(e).Wants(tenant, eventType)
	return j.Events.Match(eventType) && (subscribed || (j.OnlyMissing && e.Owes(sequence, tenant, eventType)))
}

// SetMissing stores the sequences to send.
func (j *Job) SetMissing(sequences *roaring64.Bitmap) (err error) {
	sequences.RunOptimize()
	j.Missing, err = sequences.MarshalBinary()
	if err != nil {
		return fmt.Errorf("serialize the missing sequences: %w", err)
	}
	if len(j.Missing) > maxSelection {
		return field.Invalid("only_missing", "the missing events are too scattered for one replay; give a smaller range")
	}
	return nil
}

// Selection returns the sequences that SetMissing stored, or nil for all.
func (j *Job) Selection() (*roaring64.Bitmap, error) {
	if !j.OnlyMissing {
		return nil, nil
	}
	sequences := roaring64.New()
	if err := sequences.UnmarshalBinary(j.Missing); err != nil {
		return nil, fmt.Errorf("replay %s: %w", j.ID, err)
	}
	return sequences, nil
}

// A Store keeps the jobs.
type Store struct {
	bucket *store.Bucket[Job]
	mirror *store.Mirror[Job]

	mu      sync.Mutex
	started chan struct{}
}

// NewStore returns a handle on the jobs.
func NewStore(js jetstream.JetStream) *Store {
	bucket := store.NewBucket[Job](js, streams.Replays).WithCopies()
	return &Store{bucket: bucket, mirror: store.NewMirror(bucket), started: make(chan struct{})}
}

// Started returns a channel that is closed when this Store next starts a job. Jobs that other processes start are
// visible only through Since.
func (s *Store) Started() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.started
}

// Since returns every job by id, with all changes made before the moment.
func (s *Store) Since(ctx context.Context, moment time.Time) (*store.Snapshot[Job], error) {
	return s.mirror.Since(ctx, moment)
}

// List returns the jobs that keep accepts, newest first.
func (s *Store) List(ctx context.Context, keep func(*Job) bool) ([]*Job, error) {
	all, err := s.Since(ctx, time.Now())
	if err != nil {
		return nil, err
	}
	return newestFirst(all, keep), nil
}

func newestFirst(all *store.Snapshot[Job], keep func(*Job) bool) (jobs []*Job) {
	for _, j := range all.Records {
		if keep(j) {
			jobs = append(jobs, j)
		}
	}
	slices.SortFunc(jobs, func(a, b *Job) int { return cmp.Or(b.Created.Compare(a.Created), cmp.Compare(a.ID, b.ID)) })
	return jobs
}

// Start gives the job an id and stores it. It also removes the endpoint's oldest finished jobs.
//
// beforeSelection must have been read before the job's events were selected. Another job that was still running
// then, or has begun since, may have sent events that j considers missing.
func (s *Store) Start(ctx context.Context, j *Job, beforeSelection *store.Snapshot[Job]) error {
	j.ID, j.State, j.Created = "rpl_"+strings.ToLower(rand.Text()[:16]), Running, time.Now().UTC()
	if j.Total == 0 {
		j.State, j.Ended = Done, j.Created
	}
	var others []*Job
	// PutAfter stores the job only if no replica has stored another job since the check.
	err := store.Contend(ctx, func() error {
		all, err := s.Since(ctx, time.Now())
		if err != nil {
			return err
		}
		others = newestFirst(all, func(other *Job) bool { return other.Endpoint == j.Endpoint })
		if err := checkBeside(j, others, beforeSelection); err != nil {
			return err
		}
		return s.bucket.PutAfter(ctx, j.ID, *j, all)
	})
	if err != nil {
		return err
	}
	for _, old := range others[min(maxKept, len(others)):] {
		if old.State != Running {
			_ = s.Remove(ctx, old.ID) // the next start tries again
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.started)
	s.started = make(chan struct{})
	return nil
}

// checkBeside returns an error if the job may not run beside the endpoint's other jobs.
func checkBeside(j *Job, others []*Job, beforeSelection *store.Snapshot[Job]) error {
	running := 0
	for _, other := range others {
		if other.State == Running {
			running++
		}
		overlaps := j.OnlyMissing && other.OnlyMissing && j.Total > 0 && j.From <= other.To && other.From <= j.To
		if then := beforeSelection.Records[other.ID]; overlaps && (then == nil || then.State == Running) {
			return field.Invalid("only_missing", "the replay %s is sending what is missing in that range; wait for it, or cancel it", other.ID)
		}
	}
	if running >= maxRunning {
		return field.Invalid("endpoint_id", "has %d replays running; wait for one, or cancel it", running)
	}
	return nil
}

// Remove forgets a job, whatever its state.
func (s *Store) Remove(ctx context.Context, id string) error {
	return store.Contend(ctx, func() error {
		_, revision, err := s.bucket.Get(ctx, id)
		if errors.Is(err, store.ErrNotFound) {
			return nil
		}
		if err != nil {
			return err
		}
		return s.bucket.Delete(ctx, id, revision)
	})
}

// Get returns a job, or store.ErrNotFound.
func (s *Store) Get(ctx context.Context, id string) (*Job, error) {
	j, _, err := s.bucket.Get(ctx, id)
	return &j, err
}

// End marks a running job as Done, or any job as Cancelled. A job that is Done can be cancelled because it may
// still have retries waiting.
func (s *Store) End(ctx context.Context, id string, state State) error {
	return store.Contend(ctx, func() error {
		j, revision, err := s.bucket.Get(ctx, id)
		if errors.Is(err, store.ErrNotFound) || (err == nil && (j.State == state || j.State == Cancelled)) {
			return nil
		}
		if err == nil {
			j.State, j.Ended, j.Missing = state, time.Now().UTC(), nil
			_, err = s.bucket.Put(ctx, id, j, revision)
		}
		return err
	})
}
