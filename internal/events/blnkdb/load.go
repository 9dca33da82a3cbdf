package blnkdb

import (
	"context"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
)

// A chunk is some rows of the balances table, as they were at one moment.
//
// It is published only when the stream has passed that moment, and without the
// balances that the stream has given meanwhile. So monitors see every state in order,
// transactions do not wait for the load, and no long snapshot is held open on Blnk.
type chunk struct {
	rows []*balanceRow
	// streamed has the ids of the rows that the stream has given since the read.
	streamed map[int64]bool
	// inserted and flushed are the ends of the WAL just after the read.
	inserted, flushed lsn
}

// canLoad reports whether the load can go on without waiting for the stream.
func (f *follower) canLoad() bool {
	return f.checkpoint.Load != nil && (f.chunk == nil || f.checkpoint.LSN >= f.chunk.flushed)
}

// load takes the next step of the load, after the stream's latest batch.
func (f *follower) load(ctx context.Context, streamed []change) error {
	if f.chunk != nil {
		for _, c := range streamed {
			if c.balance != nil && c.balance.ID >= f.chunk.rows[0].ID && c.balance.ID <= f.chunk.rows[len(f.chunk.rows)-1].ID {
				f.chunk.streamed[c.balance.ID] = true
			}
		}
	}
	switch {
	case !f.canLoad():
		return nil
	case f.chunk == nil:
		return f.readChunk(ctx)
	}
	var batch []change
	for _, r := range f.chunk.rows {
		c := change{mark: mark{Loaded: r.ID, Read: f.chunk.inserted}}
		if !f.chunk.streamed[r.ID] {
			c.balance = r
		}
		batch = append(batch, c)
	}
	f.chunk = nil
	return f.publish(ctx, batch)
}

func (f *follower) readChunk(ctx context.Context) error {
	rows, err := f.db.balancesAfter(ctx, f.checkpoint.Load.After, source.MaxBatch)
	if err != nil {
		return err
	}
	if len(rows) == 0 {
		f.checkpoint.Load, f.progressed = nil, true
		f.session.Log.Info("all balances are loaded")
		f.session.Working(source.Running)
		return f.save(ctx)
	}
	f.chunk = &chunk{rows: rows, streamed: map[int64]bool{}}
	f.chunk.inserted, f.chunk.flushed, err = f.db.walEnd(ctx)
	return err
}
