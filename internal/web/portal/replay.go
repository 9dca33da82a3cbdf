package portal

import (
	"errors"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

type replayPage struct {
	To       *operations.EndpointStatus
	Standing standing
	Range    timeRange
	// Preview is nil until the form has been sent without an error.
	Preview *operations.Replay
}

// previewReplay shows the form of a replay. Once that has been sent, it also shows how much the replay would send.
func (p *Portal) previewReplay(v *visit) error {
	if !v.hasRange("replay.") {
		e, err := p.find(v)
		if err != nil {
			return err
		}
		return render(v, "replay", "Replay", &replayPage{To: e, Range: timeRange{Period: "24h"}})
	}
	data, err := p.replay(v, true)
	return p.showReplayForm(v, &data, err)
}

func (p *Portal) startReplay(v *visit) error {
	data, err := p.replay(v, false)
	if err != nil {
		return p.showReplayForm(v, &data, err)
	}
	return v.done(nil, "replaying", data.Preview.Total)
}

func (p *Portal) replay(v *visit, dryRun bool) (data replayPage, err error) {
	process.TakeTime(v.w)
	data.To, err = p.find(v)
	if err != nil {
		return data, err
	}
	data.Standing = standingOf(data.To)
	now := time.Now()
	data.Range, err = v.rangeToSend("replay.", dryRun, now)
	if err != nil {
		return data, err
	}
	if dryRun {
		data.Range.endBy(now)
	}
	request := operations.ReplayRequest{
		Endpoint: data.To.ID, Span: operations.Span{Since: data.Range.Since(), Until: data.Range.Until()},
		Events: splitList(v.value("replay.events")), OnlyMissing: v.value("replay.only_missing") != "", DryRun: dryRun,
	}
	request.Rate, err = numberOf(input(v.Form), "replay.rate", "rate")
	if err != nil {
		return data, err
	}
	job, err := p.Ops.StartReplay(v.Context(), v.scope(), &request)
	if err == nil {
		data.Preview = &job
	}
	return data, err
}

func (p *Portal) showReplayForm(v *visit, data *replayPage, failure error) error {
	if wrong, ok := errors.AsType[*event.FieldError](failure); ok {
		switch wrong.Field {
		case "from_seq":
			failure = field.Invalid("since", "choose where the replay starts") // the form has no sequences
		case "events", "rate":
			failure = field.Rename(failure, wrong.Field, "replay."+wrong.Field)
		}
	}
	if err := data.Range.blame(v, failure); err != nil {
		return err
	}
	return render(v, "replay", "Replay", data)
}

type cancelPage struct {
	operations.Replay
	// Unsent have had no attempt, and Retrying have had one and wait for another.
	Unsent, Retrying uint64
}

func (p *Portal) confirmCancellation(v *visit) error {
	job, err := p.Ops.Replay(v.Context(), v.scope(), v.PathValue("id"))
	if err != nil {
		return err
	}
	data := cancelPage{Replay: job}
	if job.State != client.ReplayCancelled {
		data.Unsent = job.Total - min(job.Sent+job.Filtered, job.Total)
		data.Retrying = job.Sent - min(job.Delivered+job.Failed, job.Sent)
	}
	return render(v, "cancel", "Cancel the replay", data)
}

func (p *Portal) cancelReplay(v *visit) error {
	process.TakeTime(v.w)
	job, err := p.Ops.CancelReplay(v.Context(), v.scope(), v.PathValue("id"))
	v.SetPathValue("id", job.Endpoint)
	return v.done(err, "cancelled", 0)
}
