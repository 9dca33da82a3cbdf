package portal

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A recovery is the result of a recover or of its dry run, with the words for it.
type recovery struct {
	operations.Recovery
	Range timeRange
}

// Covers says which events were looked at.
func (r *recovery) Covers() string {
	return "events published " + cmp.Or(r.Range.Words(), "at any time")
}

// IsComplete reports whether something is queued, and nothing else needs the visitor's attention.
func (r *recovery) IsComplete() bool {
	return r.Queued > 0 && !slices.ContainsFunc(r.Left, func(left client.Leftover) bool { return left.Reason != client.LeftBacklog })
}

type recoverPage struct {
	To    *operations.EndpointStatus
	Range timeRange
	// Preview is nil if the form has an error.
	Preview *recovery
}

// previewRecovery shows what a recover would send, with the button that sends it.
func (p *Portal) previewRecovery(v *visit) error {
	data, err := p.recover(v, true)
	return p.showRecoverForm(v, &data, err)
}

// recoverEndpoint shows its result on the endpoint's page, where the visitor can watch the counts fall.
func (p *Portal) recoverEndpoint(v *visit) error {
	data, err := p.recover(v, false)
	if err != nil {
		return p.showRecoverForm(v, &data, err)
	}
	v.result = client.ChangeValues{"queued": fmt.Append(nil, data.Preview.Queued)}
	return p.showEndpointAfter(v, outcome{Recovery: data.Preview})
}

func (p *Portal) recover(v *visit, dryRun bool) (data recoverPage, err error) {
	process.TakeTime(v.w)
	data.To, err = p.find(v)
	if err != nil {
		return data, err
	}
	now := time.Now()
	data.Range, err = v.rangeToSend("recover.", dryRun, now)
	if err != nil {
		return data, err
	}
	request := operations.RecoverRequest{Since: data.Range.Since(), Until: data.Range.Until(), DryRun: dryRun}
	result, err := p.Ops.Recover(v.Context(), v.scope(), data.To.ID, &request)
	if err != nil {
		return data, err
	}
	data.Preview = &recovery{Recovery: result, Range: data.Range}
	// This comes after the count, which would otherwise warn of a busy endpoint's newest events as outside the range.
	data.Range.endBy(now)
	return data, nil
}

func (p *Portal) showRecoverForm(v *visit, data *recoverPage, failure error) error {
	if err := data.Range.blame(v, failure); err != nil {
		return err
	}
	return render(v, "recover", "Recover", data)
}
