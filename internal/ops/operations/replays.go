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
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A ReplayRequest asks for a range of the log to be sent again.
type ReplayRequest = client.ReplayRequest

// A Replay is a job, and how far it has come. A dry run has no id and no state.
type Replay = client.Replay

// StartReplay counts what a request would send and, unless it is a dry run, starts the job.
func (s *Service) StartReplay(ctx context.Context, scope Scope, request *ReplayRequest) (Replay, error) {
	e, err := s.checkReplay(ctx, scope, request)
	if err != nil {
		return Replay{}, err
	}
	span, err := s.resolve(ctx, request.Span, true)
	if err != nil {
		return Replay{}, err
	}
	attempts, err := s.attempts.Info(ctx)
	if err != nil {
		return Replay{}, err
	}
	end, err := s.walks.begin(scope)
	if err != nil {
		return Replay{}, err
	}
	defer end()
	otherJobs, err := s.replays.Since(ctx, time.Now())
	if err != nil {
		return Replay{}, err
	}
	job := &replay.Job{
		Endpoint: e.ID, Events: request.Events, Subscription: new(e.Subscription()), OnlyMissing: request.OnlyMissing,
		Rate: request.Rate, Attempts: attempts.State.LastSeq, ByTenant: scope.Customer,
	}
	// A replay includes events that the endpoint was never owed only if the request gives an explicit start.
	selected, err := s.selectFor(ctx, e, job, span, request.From == 0 && request.Since == "")
	if err != nil {
		return Replay{}, err
	}
	job.Total = selected.GetCardinality()
	if job.Total > 0 {
		job.From, job.To = selected.Minimum(), selected.Maximum()
	}
	if !request.DryRun {
		if job.OnlyMissing {
			err = job.SetMissing(selected)
		}
		if err == nil {
			err = s.replays.Start(ctx, job, otherJobs)
		}
	}
	return replayOf(job, index.Progress{}), err
}

// selectFor returns the sequences of a span that a job would send. With owedOnly,
// it leaves out what the endpoint was never owed.
func (s *Service) selectFor(ctx context.Context, e *endpoint.Endpoint, job *replay.Job, span audit.Span, owedOnly bool) (*roaring64.Bitmap, error) {
	wanted := func(sequence uint64, tenant, eventType string) bool {
		return job.Wants(e, sequence, tenant, eventType) && (!owedOnly || e.Owes(sequence, tenant, eventType))
	}
	// The index is much quicker than the log, but a replay must not wait for it to be built.
	if !job.OnlyMissing {
		_ = s.index.SyncRecent(ctx, shortIndexTimeout) // Select fails if the index does not have the whole span
		if selected, err := s.index.Select(ctx, span.From, span.To, wanted); err == nil {
			return selected, nil
		}
	}
	// With an explicit start, an event that an earlier filter left out gets another chance, like one that was never owed.
	if job.OnlyMissing && !owedOnly {
		return s.auditor.SelectUnsent(ctx, e, span, wanted)
	}
	return s.auditor.Select(ctx, e, span, job.OnlyMissing, wanted)
}

func (s *Service) checkReplay(ctx context.Context, scope Scope, request *ReplayRequest) (*endpoint.Endpoint, error) {
	if err := endpoint.Patterns(request.Events).Validate(); err != nil {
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
	e, err := s.wholeEndpoint(ctx, scope, request.Endpoint)
	if err != nil {
		return nil, field.Rename(err, "endpoint", "endpoint_id")
	}
	return e, checkTakesEvents(e)
}

// checkTakesEvents returns an error for the kinds of endpoint that are sent no events.
func checkTakesEvents(e *endpoint.Endpoint) error {
	switch {
	case e.Pulls():
		return endpoint.ErrPulls
	case e.Hook != nil && e.Hook.Blocking:
		return &ConflictError{Reason: "a blocking hook is asked, and is sent no events"}
	default:
		return nil
	}
}

func replayOf(j *replay.Job, p index.Progress) Replay {
	// An attempt that a crash has repeated is counted twice.
	count := func(n int) uint64 { return min(uint64(max(n, 0)), j.Total) }
	return Replay{
		ID:          j.ID,
		Endpoint:    j.Endpoint,
		From:        j.From,
		To:          j.To,
		Events:      j.Events,
		OnlyMissing: j.OnlyMissing,
		Rate:        j.Rate,
		State:       j.State,
		Total:       j.Total,
		Sent:        count(p.Sent),
		Delivered:   count(p.Delivered),
		Failed:      count(p.Failed),
		Filtered:    count(p.Filtered),
		Created:     j.Created,
		Ended:       j.Ended,
	}
}

// Replays lists the jobs of the endpoint with the id, newest first. An empty id lists those of all endpoints that
// the scope sees.
func (s *Service) Replays(ctx context.Context, scope Scope, id string) ([]Replay, error) {
	endpoints, err := s.endpoints(ctx, scope, id)
	if err != nil {
		return nil, err
	}
	seen := map[string]bool{}
	for _, e := range endpoints {
		seen[e.ID] = true
	}
	jobs, err := s.replays.List(ctx, func(j *replay.Job) bool { return seen[j.Endpoint] })
	if err != nil {
		return nil, err
	}
	return s.withProgress(ctx, jobs...)
}

// Replay returns one job.
func (s *Service) Replay(ctx context.Context, scope Scope, id string) (Replay, error) {
	job, err := s.replays.Get(ctx, id)
	if err == nil {
		_, err = s.endpoint(ctx, scope, job.Endpoint)
	}
	if err != nil {
		return Replay{}, err
	}
	views, err := s.withProgress(ctx, job)
	if err != nil {
		return Replay{}, err
	}
	return views[0], nil
}

// CancelReplay ends a job and its waiting retries. No request of the job starts after CancelReplay returns.
func (s *Service) CancelReplay(ctx context.Context, scope Scope, id string) (Replay, error) {
	view, err := s.Replay(ctx, scope, id)
	if err != nil {
		return view, err
	}
	own := func(r *attempt.Retry) bool { return r.Replay == id }
	// A job that has ended needs cancelling only if retries are waiting. The counts can show that some are, but
	// not that none are: they may lag, and a crash can inflate them. In that case the retry stream is checked.
	if counted := !view.CountsBehind && view.Delivered+view.Failed < view.Sent; view.State != replay.Running && !counted {
		if waiting, err := s.retries.Any(ctx, view.Endpoint, own); err != nil || !waiting {
			return view, err
		}
	}
	if err := s.replays.End(ctx, id, replay.Cancelled); err != nil {
		return Replay{}, err
	}
	backoff.Sleep(ctx, endpoint.Lease)
	e, err := s.registry.Get(ctx, view.Endpoint)
	if err == nil {
		err = s.retries.Adopt(ctx, e.ID, e.AdoptedDueBefore())
	}
	if err != nil {
		return Replay{}, err
	}
	if !e.IsSentTo() {
		err = s.dropRetries(ctx, e, own)
	} else {
		// The sender drops a cancelled job's retries when it pulls them, so make them due now.
		_, err = s.retries.BringForward(ctx, e.ID, own)
	}
	if err != nil {
		return Replay{}, err
	}
	return s.Replay(ctx, scope, id)
}

// dropRetries ends a cancelled replay's retries for a paused or disabled endpoint, which has no sender to drop
// them.
func (s *Service) dropRetries(ctx context.Context, e *endpoint.Endpoint, choose func(*attempt.Retry) bool) error {
	for r, err := range s.retries.All(ctx, e.ID) {
		if err != nil {
			return err
		}
		if !choose(r) {
			continue
		}
		if _, err := s.records.Append(ctx, []*attempt.Record{r.Cancel(e.ID, e.Owes)}); err != nil {
			return err
		}
		if err := s.retries.Remove(ctx, r); err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) withProgress(ctx context.Context, jobs ...*replay.Job) ([]Replay, error) {
	// A job's state does not come from the index, so a job can still be reported, with counts that lag, while the
	// index is behind.
	err := s.index.Sync(ctx, shortIndexTimeout)
	behind := errors.As(err, new(*index.BehindError))
	if err != nil && !behind {
		return nil, err
	}
	views := make([]Replay, len(jobs))
	for i, job := range jobs {
		progress, err := s.index.Progress(job.ID)
		if err != nil {
			return nil, err
		}
		views[i] = replayOf(job, progress)
		views[i].CountsBehind = behind && views[i].Delivered+views[i].Failed+views[i].Filtered < job.Total
	}
	return views, nil
}
