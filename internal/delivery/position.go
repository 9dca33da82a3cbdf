package delivery

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

const (
	// The position is stored this often while there is traffic, and sooner after
	// positionEvery messages. Both bound the records that liveConsumer.open has to read.
	positionInterval = 30 * time.Second
	positionEvery    = 20_000
	// idleCheck is how often an idle consumer is checked, since it may be idle because someone has changed its filters.
	idleCheck = 2 * time.Minute
)

// keepPosition stores how far the consumer has come, until ctx ends. lastRecord is the
// sequence of the attempt log at which this sender last wrote.
func (l *liveConsumer) keepPosition(ctx context.Context, lastRecord *atomic.Uint64) {
	ticker := time.NewTicker(positionInterval)
	defer ticker.Stop()
	var mark endpoint.Position
	var stored, noted uint64
	looked := time.Now()
	for fault := backoff.NewFault(l.log, "store the position"); ; {
		select {
		case <-ticker.C:
		case <-l.positionDue:
		case <-ctx.Done():
			return
		}
		pulled, recorded := l.pulled.Load(), lastRecord.Load()
		if pulled == stored && recorded == noted && time.Since(looked) < idleCheck {
			continue
		}
		looked = time.Now()
		idle, err := l.advance(ctx, &mark, recorded)
		if ctx.Err() == nil && l.storage.js.Conn().IsConnected() {
			fault.Report(err)
		}
		if idle && err == nil {
			stored, noted = pulled, recorded
		}
	}
}

// advance stores the mark once the consumer has passed it, and sets a new one.
//
// A mark pairs the end of the attempt log with the furthest sequence handed
// out. They are read in that order, so any further event is recorded after the mark.
func (l *liveConsumer) advance(ctx context.Context, mark *endpoint.Position, recorded uint64) (idle bool, err error) {
	info, _, err := l.storage.registry.Consumer(ctx, l.targets.id)
	if err != nil {
		return false, err
	}
	now := endpoint.Position{Floor: info.Delivered.Stream, Attempts: recorded}
	if now.Floor < l.recordedAhead.Load() {
		now.Attempts = 0 // a recreated consumer has not passed those records yet, so the stored value must stay
	}
	idle = info.NumAckPending == 0
	if idle {
		*mark = now
	} else if info.AckFloor.Stream < mark.Floor {
		return false, nil
	}
	if err := l.storage.registry.Advance(ctx, l.targets.id, *mark); err != nil {
		return false, err
	}
	*mark = now
	return idle, nil
}
