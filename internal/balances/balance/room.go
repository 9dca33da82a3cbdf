package balance

import (
	"errors"
	"fmt"
	"math"

	"github.com/nats-io/nats.go"
)

// This file keeps a Fold within its memory, and its commits within the limits of the NATS server.

const (
	// A commit reserves from minSpare to maxSpare messages for one more event, its alerts and the Head.
	minSpare, maxSpare = 12, 100
	// maxListed bounds the holds that a commit's snapshots list, at listedBytes each.
	maxListed   = 250_000
	listedBytes = 25
	// maxCached bounds the balances that stay in memory between batches. maxCachedBytes bounds the stored size of
	// all the records in memory.
	maxCached      = 50_000
	maxCachedBytes = 32 << 20
	// headerRoom is the part of the server's max_payload that is left for a record's headers. balanceRoom is the
	// part that is left for the rest of a balance that lists holds.
	headerRoom, balanceRoom = 1 << 10, 16 << 10
)

// ErrCommitTooLarge is wrapped by the error for a commit that the NATS server would refuse. Nothing was stored.
var ErrCommitTooLarge = errors.New("the balances' changes do not fit a limit of the NATS server")

// LimitCommits sets the most messages that one commit may have, which must be above minSpare. Without it there is
// no limit.
func (f *Fold) LimitCommits(messages int) { f.maxCommit = max(messages, minSpare+1) }

// Full reports whether the changes must be committed now, to leave room for another event in a commit and in memory.
// alertBytes is the size of the alerts that the commit will have.
func (f *Fold) Full(alertBytes int) bool {
	return f.isFull(2 * alertBytes / f.alertMessageBytes()) // a message of alerts is usually at least half full
}

// isFull takes the number of messages that the commit has besides its balances and packs.
func (f *Fold) isFull(others int) bool {
	messages := others + len(f.balances.changed) + f.records.messages()
	spare := min(max(f.maxCommit/2, minSpare), maxSpare)
	return messages > f.maxCommit-spare || f.listed > maxListed || f.cachedBytes() > maxCachedBytes
}

func (f *Fold) cachedBytes() int {
	return f.balances.bytes + f.records.bytes + f.records.changedBytes
}

// evict drops the records that are unlikely to be needed again, and the balances too if there are too many.
func (f *Fold) evict() {
	f.records.evict()
	if len(f.balances.records) > maxCached || f.balances.bytes > maxCachedBytes*3/4 {
		f.balances.evict()
	}
}

// recordBytes returns the largest size that a record may have.
func (f *Fold) recordBytes() int {
	if payload := f.store.stream.MaxPayload(); payload > 0 {
		return payload - headerRoom
	}
	return math.MaxInt
}

func (f *Fold) alertMessageBytes() int { return min(512<<10, f.recordBytes()) }

// checkListed returns an error for a snapshot whose balance could not be stored.
func (f *Fold) checkListed(holds int) error {
	if most := (f.recordBytes() - balanceRoom) / listedBytes; holds > most {
		return fmt.Errorf("holds: the NATS server's max_payload leaves room for %d; raise it, and rebuild the balances", most)
	}
	return nil
}

// checkCommit takes the messages of a commit without its Head.
func (f *Fold) checkCommit(msgs []*nats.Msg) error {
	if len(msgs) >= f.maxCommit {
		return fmt.Errorf("%w: they need an atomic batch of %d messages, and max_batch_size allows %d", ErrCommitTooLarge, len(msgs)+1, f.maxCommit)
	}
	most := f.recordBytes()
	for _, msg := range msgs {
		if len(msg.Data) > most {
			return fmt.Errorf("%w: a record needs a max_payload of %d bytes, and it is %d", ErrCommitTooLarge, len(msg.Data)+headerRoom, most+headerRoom)
		}
	}
	return nil
}
