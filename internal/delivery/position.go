package delivery

import (
	"context"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/retry"
)

// keepPosition stores how far the consumer has come, until ctx ends.
func (l *liveConsumer) keepPosition(ctx context.Context) {
	ticker := time.NewTicker(positionInterval)
	defer ticker.Stop()
	var mark endpoint.Position
	var stored, noted uint64
	looked := time.Now()
	for fault := retry.NewFault(l.sender.log, "store the position"); ; {
		select {
		case <-ticker.C:
		case <-l.crowded:
		case <-ctx.Done():
			return
		}
		pulled, recorded := l.pulled.Load(), l.sender.recorder.recorded.Load()
		if pulled == stored && recorded == noted && time.Since(looked) < idleLook {
			continue
		}
		looked = time.Now()
		idle, err := l.advance(ctx, &mark)
		if ctx.Err() == nil && l.sender.js.Conn().IsConnected() {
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
// out, read in that order, so anything further is recorded later.
func (l *liveConsumer) advance(ctx context.Context, mark *endpoint.Position) (idle bool, err error) {
	recorded := l.sender.recorder.recorded.Load()
	info, _, err := l.sender.registry.Consumer(ctx, l.sender.id)
	if err != nil {
		return false, err
	}
	now := endpoint.Position{Floor: info.Delivered.Stream, Attempts: recorded}
	if now.Floor < l.foreseen.Load() {
		now.Attempts = 0 // a consumer that was made anew is behind those records, so the stored place stands
	}
	if idle = info.NumAckPending == 0; idle {
		*mark = now
	} else if info.AckFloor.Stream < mark.Floor {
		return false, nil
	}
	if err := l.sender.registry.Advance(ctx, l.sender.id, *mark); err != nil {
		return false, err
	}
	*mark = now
	return idle, nil
}
