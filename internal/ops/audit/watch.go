package audit

import (
	"context"
	"math"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

const (
	// saveInterval is the least pause between two saves of the tally. Each MiB of it adds as much again.
	saveInterval = 30 * time.Second
	// stopTime bounds the last step and save of a process that is stopping.
	stopTime = 5 * time.Second
)

// A Standing is the result of the continuous audit's latest round.
type Standing struct {
	// Sequence is how far the log has been audited, and Time when that round ended.
	Sequence uint64    `json:"sequence"`
	Time     time.Time `json:"time,omitzero"`
	// Behind is how many events were left for the next round.
	Behind uint64 `json:"behind,omitzero"`
	// Unaccounted counts the deliveries that have neither a final record nor an attempt to come, and that were not
	// sent again.
	Unaccounted uint64 `json:"unaccounted"`
	// Resent counts the deliveries that this process has found unaccounted for and sent again.
	Resent uint64 `json:"resent"`
	// Problem is why the last round failed, if it did. The other fields are then those of an earlier round.
	Problem string `json:"problem,omitzero"`
}

// Standing returns the state of Watch, which is zero before its first round.
func (a *Auditor) Standing() Standing {
	if s := a.standing.Load(); s != nil {
		return *s
	}
	return Standing{}
}

// Watch audits what is new once in each interval, and sends again what is unaccounted for, until ctx ends. Several
// processes may watch at once: the retries that they store for one delivery are the same, and are kept once.
func (a *Auditor) Watch(ctx context.Context, interval time.Duration) {
	fault := backoff.NewFault(a.logger, "audit the new events")
	var nextSave time.Time
	for pause := time.Duration(0); backoff.Sleep(ctx, pause); {
		began, standing := time.Now(), a.Standing()
		// With a short retention, an event must still be read and remembered well before it is removed.
		atMost, err := a.round(ctx, &standing)
		if err == nil && time.Now().After(nextSave) {
			var size int
			size, err = a.save(ctx)
			nextSave = time.Now().Add(min(saveInterval*time.Duration(1+size>>20), atMost))
		}
		if ctx.Err() != nil {
			break
		}
		fault.Report(err)
		standing.Problem, pause = "", min(interval, atMost)
		if err != nil {
			standing.Problem, pause = err.Error(), min(pause, time.Second)
		} else if standing.Behind > 0 {
			pause = min(pause, time.Since(began)) // catching up leaves half of the time to the deliveries
		}
		a.standing.Store(&standing)
	}
	a.saveAtStop(ctx)
}

// round advances the tally, and settles the endpoints that have fewer attempts to come than open deliveries. It
// returns a quarter of the log's retention.
func (a *Auditor) round(ctx context.Context, standing *Standing) (quarter time.Duration, err error) {
	quarter = math.MaxInt64
	unlock, err := a.lock(ctx)
	if err != nil {
		return quarter, err
	}
	defer unlock()
	toCome, err := a.readToCome(ctx)
	if err != nil {
		return quarter, err
	}
	s, err := a.advance(ctx)
	if err != nil {
		return quarter, err
	}
	if maxAge := s.logInfo.Config.MaxAge; maxAge > 0 {
		quarter = maxAge / 4
	}
	if s.behind() == 0 {
		resent, err := s.settle(ctx, toCome)
		standing.Resent += resent
		if err != nil {
			return quarter, err
		}
	}
	standing.Sequence, standing.Time, standing.Behind, standing.Unaccounted = a.tally.Log.Sequence, time.Now().UTC(), s.behind(), 0
	for _, p := range a.tally.Endpoints {
		standing.Unaccounted += s.inLog().Within(&p.Unsent.Bitmap).GetCardinality()
	}
	return quarter, nil
}

func (a *Auditor) save(ctx context.Context) (size int, err error) {
	unlock, err := a.lock(ctx)
	if err != nil {
		return 0, err
	}
	defer unlock()
	return a.stored.save(ctx, a.tally)
}

// saveAtStop remembers the last events too, which may have expired by the time that a process starts again.
func (a *Auditor) saveAtStop(ctx context.Context) {
	if standing := a.Standing(); standing.Time.IsZero() || !a.log.IsConnected() {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTime)
	defer cancel()
	_, err := a.remembered(ctx)
	if err == nil {
		_, err = a.save(ctx)
	}
	if err != nil {
		a.logger.Warn("the continuous audit could not save its state before stopping, and will read the last events again", "error", err)
	}
}
