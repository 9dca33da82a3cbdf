package index

import (
	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

// Progress counts a replay's events.
type Progress struct {
	// Sent counts the events that have had their first attempt. Those that are neither Delivered nor Failed are
	// being retried.
	Sent, Delivered, Failed int
	// Filtered counts the events that the endpoint's filter left out.
	Filtered int
}

// Progress returns how far a replay has come. The counts may be too low unless Sync has succeeded.
func (x *Index) Progress(replay string) (p Progress, err error) {
	err = x.viewCounts(func(tx *bbolt.Tx) error {
		p = progressOf(tx, replay)
		return nil
	})
	return p, err
}

func progressOf(tx *bbolt.Tx, id string) (p Progress) {
	r := row(tableOf(tx, replaysBucket).get([]byte(id)))
	p.Sent = r.readInt()
	p.Delivered = r.readInt()
	p.Failed = r.readInt()
	p.Filtered = r.readInt()
	return p
}

func (p Progress) put(tx *bbolt.Tx, id string) error {
	return tableOf(tx, replaysBucket).put([]byte(id), row{}.int(p.Sent).int(p.Delivered).int(p.Failed).int(p.Filtered))
}

func (p Progress) after(r *attempt.Record) Progress {
	if r.Number == 1 {
		p.Sent++
	}
	switch r.State {
	case attempt.Delivered:
		p.Delivered++
	case attempt.Filtered:
		p.Filtered++
	case attempt.Waiting:
	default:
		p.Failed++
	}
	return p
}
