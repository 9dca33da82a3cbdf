package blnkdb

import (
	"fmt"
	"hash/crc32"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/jackc/pglogrepl"

	"github.com/ledgerhook/ledgerhook/internal/events/source"
)

type lsn = pglogrepl.LSN

// A catchUpMode says how the rows are found that the slot will not give.
type catchUpMode string

const (
	// byID sends the rows whose ids the checkpoint lacks.
	byID catchUpMode = "ids"
	// byLog sends the transactions that the log lacks. It is slower, and is for when the ids
	// cannot be trusted: the database or the log has gone back, or webhooks have filled in.
	byLog catchUpMode = "log"
)

// A checkpoint is how far Blnk's database has been published.
type checkpoint struct {
	Tenant   string   `json:"tenant"`
	Database identity `json:"database"`
	// Publication changes whenever the publication does, which may have hidden changes from the slot.
	Publication string `json:"publication"`
	// Generation is the value of eventlog.GenerationHeader.
	Generation int64 `json:"generation"`

	// LSN is where the stream resumes. PostgreSQL is never told of a later position than
	// a stored one, so a slot that is ahead of it has been read by someone else.
	LSN lsn `json:"lsn"`
	// Last is the latest change that was published. It may be beyond LSN, after a crash or within a large commit.
	Last position `json:"last,omitzero"`
	// Overlap is the end of the WAL when the tables were last read. Commits up to there may have been published from them.
	Overlap lsn `json:"overlap,omitzero"`

	// Transactions and Balances are the rows that have been published or need no event.
	// Before is the transactions that were there at the first start.
	Transactions rowSet `json:"transactions"`
	Balances     rowSet `json:"balances"`
	Before       rowSet `json:"before"`
	// Newest tells whether the row Transactions.Max is still the same: see fingerprint.
	Newest uint32 `json:"newest,omitzero"`

	// What is still to be done, in this order.
	NewSlot bool        `json:"new_slot,omitzero"`
	CatchUp catchUpMode `json:"catch_up,omitzero"`
	Load    *load       `json:"load,omitzero"`
}

// An identity tells one database, and one history of it, from another.
type identity struct {
	System   string `json:"system"`
	OID      uint32 `json:"oid"`
	Timeline int32  `json:"timeline"`
}

// A load is a pass over all balances that is under way.
type load struct {
	// After is the id of the last row that has been dealt with.
	After int64 `json:"after"`
	// All publishes also the balances that Ledgerhook seems to have already.
	All bool `json:"all,omitzero"`
}

// A position is one change in the stream: its commit, and its number within that.
type position struct {
	Commit lsn   `json:"lsn"`
	N      int64 `json:"n"`
}

func (p position) after(other position) bool {
	return p.Commit > other.Commit || (p.Commit == other.Commit && p.N > other.N)
}

// A mark is what publishing one row adds to the checkpoint. It is stored with the
// event, so that the checkpoint can be brought up to date from the log.
type mark struct {
	// At is set for a row from the stream. For one from the tables, Read is the end of the WAL at that time.
	At   position `json:"at,omitzero"`
	Read lsn      `json:"read,omitzero"`
	// Transaction or Balance is the id of a new row, and Loaded that of a balance in a load.
	Transaction int64  `json:"txn,omitzero"`
	Fingerprint uint32 `json:"crc,omitzero"`
	Balance     int64  `json:"bal,omitzero"`
	Loaded      int64  `json:"loaded,omitzero"`
}

func fingerprint(transactionID string) uint32 { return crc32.ChecksumIEEE([]byte(transactionID)) }

func (c *checkpoint) apply(m mark) {
	if m.At.after(c.Last) {
		c.Last = m.At
	}
	c.Overlap = max(c.Overlap, m.Read)
	if m.Transaction > c.Transactions.Max {
		c.Newest = m.Fingerprint
	}
	c.Transactions.add(m.Transaction)
	c.Balances.add(m.Balance)
	if c.Load != nil {
		c.Load.After = max(c.Load.After, m.Loaded)
	}
}

// nextGeneration makes the balances that are published from now on replace all earlier
// ones. It uses the clock, so that it also grows past a checkpoint that was lost.
func (c *checkpoint) nextGeneration() { c.Generation = max(c.Generation+1, time.Now().UnixMilli()) }

// readCheckpoint returns nil if the database has never been followed.
func readCheckpoint(record *source.Record) (c *checkpoint, err error) {
	if len(record.Checkpoint) > 0 {
		if err := json.Unmarshal(record.Checkpoint, &c); err != nil {
			return nil, fmt.Errorf("read the checkpoint: %w", err)
		}
	}
	return c, nil
}
