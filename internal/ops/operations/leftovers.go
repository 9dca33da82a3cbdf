package operations

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// recentFailure is how long after a failed attempt its receiver counts as possibly down. One that is down, and has
// events to get, is probed every few seconds.
const recentFailure = 15 * time.Second

type leftoverList []client.Leftover

// add leaves out a reason that concerns no event. The first verb of format gets the count, such as "3 events".
func (l *leftoverList) add(reason client.LeftReason, count uint64, format string, args ...any) {
	if count > 0 {
		*l = append(*l, client.Leftover{Reason: reason, Count: count, Message: fmt.Sprintf(format, append([]any{CountEvents(count)}, args...)...)})
	}
}

// CountEvents returns a text such as "1 event" or "3 events".
func CountEvents(count uint64) string {
	if count == 1 {
		return "1 event"
	}
	return fmt.Sprint(count, " events")
}

// leftovers says what a recovery does not deliver at once, and why.
func (s *Service) leftovers(ctx context.Context, p *recoveryPlan, span audit.Span, r *Recovery) ([]client.Leftover, error) {
	left, e := leftoverList{}, p.endpoint
	switch e.State() {
	case endpoint.Paused:
		left.add(client.LeftPaused, r.Undelivered(), "The endpoint is paused, so %s cannot be sent until you resume it.")
	case endpoint.Disabled:
		left.add(client.LeftDisabled, r.Undelivered(), "The endpoint is disabled, so %s cannot be sent until you resume it.")
	default:
		if err := s.addReceiverDown(ctx, &left, e, r.Undelivered()); err != nil {
			return nil, err
		}
	}
	p.addHeldUp(&left)
	left.add(client.LeftLimit, p.deferred, "There is too much to queue at once, which leaves %s. Recover again when the others have been sent.")
	left.add(client.LeftLost, p.found.Lost, "Storage has lost %s that the endpoint was owed. Only the publisher can send a lost event again.")
	left.add(client.LeftExpired, p.found.Expired, "Retention has removed %s that the endpoint never received. Only the publisher can send a removed event again.")
	if err := s.addOutsideRange(ctx, &left, e, span); err != nil {
		return nil, err
	}
	if !e.Held() {
		left.add(client.LeftBacklog, r.Backlog, "The backlog has %s, which will be sent in turn once the receiver accepts requests.")
	}
	return left, nil
}

func (s *Service) addReceiverDown(ctx context.Context, left *leftoverList, e *endpoint.Endpoint, undelivered uint64) error {
	latest, err := s.records.Latest(ctx, e.ID, attempt.Delivered, attempt.Waiting, attempt.Failed)
	if err != nil || latest == nil || latest.State == attempt.Delivered {
		return err
	}
	age := time.Since(latest.Time.Add(latest.Duration()))
	if age < recentFailure {
		left.add(client.LeftReceiverDown, undelivered,
			"The receiver may still be down, which would hold up %s: the latest attempt failed %s ago (%.200s). If it is, fix it and then recover again.",
			max(age.Round(time.Second), time.Second), cmp.Or(latest.Error, fmt.Sprint("status ", latest.Status)))
	}
	return nil
}

// addHeldUp counts the events that come after a waiting retry that the plan leaves where it is.
func (p *recoveryPlan) addHeldUp(left *leftoverList) {
	if !p.endpoint.Order().IsSet() || p.found.OtherWaiting.IsEmpty() {
		return
	}
	first := p.found.OtherWaiting.Minimum()
	behind := audit.Range{From: first + 1, To: math.MaxUint64}.Within(roaring64.FastOr(p.added, p.waiting, p.found.Backlog))
	left.add(client.LeftHeldUp, behind.GetCardinality(),
		"The endpoint has an order, so up to %s may wait for sequence %d, whose retry is not part of this recovery. Start the range earlier, or send all the waiting retries now.", first)
}

// addOutsideRange uses the index, since reading the rest of the log would defeat the purpose of a range.
func (s *Service) addOutsideRange(ctx context.Context, left *leftoverList, e *endpoint.Endpoint, span audit.Span) error {
	if span.From <= 1 && span.Until.IsZero() {
		return nil
	}
	logInfo, err := s.log.Info(ctx)
	if err != nil {
		return err
	}
	var outside uint64
	err = s.index.Sync(ctx, shortIndexTimeout)
	if err == nil {
		outside, err = s.index.CountOpen(e.ID, func(row *index.Event) bool {
			isOutside := row.Sequence < span.From || (!span.Until.IsZero() && row.Sequence > span.To)
			return isOutside && row.Sequence >= logInfo.State.FirstSeq && e.Owes(row.Sequence, row.Tenant, row.Type)
		})
	}
	if behind, ok := errors.AsType[*index.BehindError](err); ok {
		message := fmt.Sprintf("It is not known yet whether events outside this range are undelivered too, because %v.", behind)
		*left = append(*left, client.Leftover{Reason: client.LeftIndexBehind, Message: message})
		return nil
	}
	left.add(client.LeftOutsideRange, outside, "The endpoint is still owed %s from outside this range. Recover without a range to send everything.")
	return err
}
