package operations

import (
	"context"
	"errors"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
)

// A ReplayRequest asks for a range of the log to be sent again.
type ReplayRequest struct {
	Endpoint string `json:"endpoint_id"`
	Span
	Events      endpoint.Patterns `json:"events,omitzero"`
	OnlyMissing bool              `json:"only_missing,omitzero"`
	Rate        float64           `json:"rate,omitzero" doc:"Requests a second."`
	DryRun      bool              `json:"dry_run,omitzero" doc:"Count, and send nothing."`
}

// A Replay is a job, and how far it has come. A dry run has no id and no state.
type Replay struct {
	ID          string            `json:"id,omitzero"`
	Endpoint    string            `json:"endpoint_id"`
	From        uint64            `json:"from_seq"`
	To          uint64            `json:"to_seq"`
	Events      endpoint.Patterns `json:"events"`
	OnlyMissing bool              `json:"only_missing"`
	Rate        float64           `json:"rate,omitzero"`
	State       replay.State      `json:"state,omitzero" enum:"running,done,cancelled"`
	Total       uint64            `json:"total"`
	// Sent have had their first attempt. Those neither Delivered nor Failed are being retried.
	Sent      uint64    `json:"sent"`
	Delivered uint64    `json:"delivered"`
	Failed    uint64    `json:"failed"`
	Created   time.Time `json:"created_at,omitzero"`
	Ended     time.Time `json:"ended_at,omitzero"`
	// CountsBehind is set while the index is catching up, so that the counts may be too low.
	CountsBehind bool `json:"counts_behind,omitzero"`
}

// StartReplay counts what a request would send and, unless it is a dry run, starts the job.
func (d *Service) StartReplay(ctx context.Context, scope Scope, request *ReplayRequest) (Replay, error) {
	e, err := d.checkReplay(ctx, scope, request)
	if err != nil {
		return Replay{}, err
	}
	span, err := d.resolve(ctx, request.Span, true)
	if err != nil {
		return Replay{}, err
	}
	attempts, err := d.attempts.Info(ctx)
	if err != nil {
		return Replay{}, err
	}
	end, err := d.walks.begin(scope)
	if err != nil {
		return Replay{}, err
	}
	defer end()
	otherJobs, err := d.replays.Since(ctx, time.Now())
	if err != nil {
		return Replay{}, err
	}
	job := &replay.Job{
		Endpoint: e.ID, Events: request.Events, Subscription: new(e.Subscription()), OnlyMissing: request.OnlyMissing,
		Rate: request.Rate, Attempts: attempts.State.LastSeq,
	}
	// Only a start that was asked for reaches back to what the endpoint was never owed.
	selected, err := d.selectFor(ctx, e, job, span, request.From == 0 && request.Since == "")
	if err != nil {
		return Replay{}, err
	}
	if job.Total = selected.GetCardinality(); job.Total > 0 {
		job.From, job.To = selected.Minimum(), selected.Maximum()
	}
	if !request.DryRun {
		if job.OnlyMissing {
			err = job.SetMissing(selected)
		}
		if err == nil {
			err = d.replays.Start(ctx, job, otherJobs)
		}
	}
	return replayOf(job, index.Progress{}), err
}

// selectFor returns the sequences of a span that a job would send. With owedOnly,
// it leaves out what the endpoint was never owed.
func (d *Service) selectFor(ctx context.Context, e *endpoint.Endpoint, job *replay.Job, span audit.Span, owedOnly bool) (*roaring64.Bitmap, error) {
	wanted := func(sequence uint64, tenant, eventType string) bool {
		return job.Wants(e, sequence, tenant, eventType) && (!owedOnly || e.Owes(sequence, tenant, eventType))
	}
	// The index is much quicker than the log, but a replay must not wait for it to be built.
	if !job.OnlyMissing {
		_ = d.index.Sync(ctx, shortIndexTimeout) // Select knows whether it has come far enough
		if selected, err := d.index.Select(ctx, span.From, span.To, wanted); err == nil {
			return selected, nil
		}
	}
	return d.auditor.Select(ctx, e, span, job.OnlyMissing, wanted)
}

func (d *Service) checkReplay(ctx context.Context, scope Scope, request *ReplayRequest) (*endpoint.Endpoint, error) {
	if err := request.Events.Validate(); err != nil {
		return nil, field.Invalid("events", "%w", err)
	}
	if err := endpoint.CheckRate(request.Rate); err != nil {
		return nil, field.Invalid("rate", "%w", err)
	}
	switch {
	case request.Endpoint == "":
		return nil, field.Invalid("endpoint_id", "is required")
	case request.From == 0 && request.Since == "" && !request.OnlyMissing:
		return nil, field.Invalid("from_seq", "is required, from 1 on, unless since or only_missing is given")
	}
	e, err := d.wholeEndpoint(ctx, scope, request.Endpoint)
	switch {
	case err != nil:
		return nil, field.Rename(err, "endpoint", "endpoint_id")
	case e.Hook != nil && e.Hook.Blocking:
		return nil, &ConflictError{"a blocking hook is asked, and is sent no events"}
	default:
		return e, nil
	}
}

func replayOf(j *replay.Job, p index.Progress) Replay {
	// An attempt that a crash has repeated is counted twice.
	count := func(n int) uint64 { return min(uint64(max(n, 0)), j.Total) }
	return Replay{
		j.ID, j.Endpoint, j.From, j.To, j.Events, j.OnlyMissing, j.Rate, j.State, j.Total,
		count(p.Sent), count(p.Delivered), count(p.Failed), j.Created, j.Ended, false,
	}
}

// Replays lists the jobs of one endpoint, or of all that the scope sees, newest first.
func (d *Service) Replays(ctx context.Context, scope Scope, id string) ([]Replay, error) {
	endpoints, err := d.endpoints(ctx, scope, id)
	if err != nil {
		return nil, err
	}
	seen := map[string]bool{}
	for _, e := range endpoints {
		seen[e.ID] = true
	}
	jobs, err := d.replays.List(ctx, func(j *replay.Job) bool { return seen[j.Endpoint] })
	if err != nil {
		return nil, err
	}
	return d.withProgress(ctx, jobs...)
}

// Replay returns one job.
func (d *Service) Replay(ctx context.Context, scope Scope, id string) (Replay, error) {
	job, err := d.replays.Get(ctx, id)
	if err == nil {
		_, err = d.endpoint(ctx, scope, job.Endpoint)
	}
	if err != nil {
		return Replay{}, err
	}
	views, err := d.withProgress(ctx, job)
	if err != nil {
		return Replay{}, err
	}
	return views[0], nil
}

// CancelReplay ends a job and its waiting retries. No request of it starts after this returns.
func (d *Service) CancelReplay(ctx context.Context, scope Scope, id string) (Replay, error) {
	view, err := d.Replay(ctx, scope, id)
	if err != nil {
		return view, err
	}
	own := func(r *attempt.Retry) bool { return r.Replay == id }
	// The counts can show that retries are waiting, but they may lag, and a crash can inflate them.
	if counted := !view.CountsBehind && view.Delivered+view.Failed < view.Sent; view.State != replay.Running && !counted {
		if waiting, err := d.retries.Any(ctx, view.Endpoint, own); err != nil || !waiting {
			return view, err
		}
	}
	if err := d.replays.End(ctx, id, replay.Cancelled); err != nil {
		return Replay{}, err
	}
	backoff.Sleep(ctx, endpoint.Lease)
	e, err := d.registry.Get(ctx, view.Endpoint)
	if err == nil {
		err = d.retries.Adopt(ctx, e.ID, e.AdoptedDueBefore())
	}
	if err != nil {
		return Replay{}, err
	}
	if e.Held() {
		err = d.dropRetries(ctx, e, own)
	} else {
		// The sender drops the job's retries when it meets them, so let that be now.
		_, err = d.retries.BringForward(ctx, e.ID, own)
	}
	if err != nil {
		return Replay{}, err
	}
	return d.Replay(ctx, scope, id)
}

// dropRetries ends a cancelled replay's retries for an endpoint that has no sender to do it.
func (d *Service) dropRetries(ctx context.Context, e *endpoint.Endpoint, choose func(*attempt.Retry) bool) error {
	for r, err := range d.retries.All(ctx, e.ID) {
		if err != nil {
			return err
		}
		if !choose(r) {
			continue
		}
		if _, err := d.records.Append(ctx, []*attempt.Record{r.Cancel(e.ID, e.Owes)}); err != nil {
			return err
		}
		if err := d.retries.Remove(ctx, r); err != nil {
			return err
		}
	}
	return nil
}

func (d *Service) withProgress(ctx context.Context, jobs ...*replay.Job) ([]Replay, error) {
	// The state is the job's own, so a job can be watched with counts that lag.
	err := d.index.Sync(ctx, shortIndexTimeout)
	behind := errors.As(err, new(*index.BehindError))
	if err != nil && !behind {
		return nil, err
	}
	views := make([]Replay, len(jobs))
	for i, job := range jobs {
		progress, err := d.index.Progress(job.ID)
		if err != nil {
			return nil, err
		}
		views[i] = replayOf(job, progress)
		views[i].CountsBehind = behind && views[i].Delivered+views[i].Failed < job.Total
	}
	return views, nil
}
