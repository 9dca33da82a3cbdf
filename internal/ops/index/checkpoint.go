package index

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"time"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// layout is the version of the file format. A file of another version is built again.
const layout = 4

// The top-level buckets. All but the first two are tables.
const (
	checkpointBucket  = "head"
	endpointsBucket   = "endpoints"   // id -> a table, see account.go
	generationsBucket = "generations" // id -> the endpoint's Generation
	eventsBucket      = "events"      // a list of eventRow
	attemptsBucket    = "attempts"    // a list of summary
	eventIDsBucket    = "event ids"   // see ids.go
	checkIDsBucket    = "check ids"
	replaysBucket     = "replays" // id -> Progress
)

// The keys of checkpointBucket.
const checkpointKey, checksumKey = "head", "sum"

// A place identifies a message of a stream by its sequence and the time at which it was stored.
type place struct {
	Sequence uint64    `json:"seq"`
	Stored   time.Time `json:"stored,omitzero"`
}

// A checkpoint says how far the index has read the log and the attempt log, and which layout its file has.
type checkpoint struct {
	Layout   int     `json:"layout"`
	Events   place   `json:"events"`
	Attempts place   `json:"attempts"`
	History  history `json:"history,omitzero"`
	// EventHoles and AttemptHoles are the losses that the index already reflects.
	EventHoles   holes `json:"event_holes,omitzero"`
	AttemptHoles holes `json:"attempt_holes,omitzero"`
}

func checksumOf(text []byte) row { return row{}.uint(uint64(crc32.ChecksumIEEE(text))) }

func (c checkpoint) put(tx *bbolt.Tx) error {
	text, err := store.Encode(c)
	if err != nil {
		return err
	}
	b := tx.Bucket([]byte(checkpointBucket))
	if err := b.Put([]byte(checkpointKey), text); err != nil {
		return err
	}
	return b.Put([]byte(checksumKey), checksumOf(text))
}

// checkpointOf returns the file's checkpoint. It gives an empty file its buckets.
func checkpointOf(tx *bbolt.Tx) (checkpoint, error) {
	if first, _ := tx.Cursor().First(); first == nil {
		return checkpoint{Layout: layout}, createBuckets(tx)
	}
	// The checkpoint has the same form in every layout, so that any release can tell which layout a file has.
	b := tx.Bucket([]byte(checkpointBucket))
	text := b.Get([]byte(checkpointKey))
	saved, err := store.Decode[checkpoint](text)
	switch {
	case text == nil, err == nil && saved.Layout != layout:
		return checkpoint{}, fmt.Errorf("%w: its file is from another release", errUnusable)
	case err != nil, !bytes.Equal(b.Get([]byte(checksumKey)), checksumOf(text)):
		return checkpoint{}, fmt.Errorf("%w: its checkpoint is damaged", errUnusable)
	default:
		return saved, nil
	}
}

func createBuckets(tx *bbolt.Tx) error {
	for _, name := range []string{checkpointBucket, endpointsBucket} {
		if _, err := tx.CreateBucket([]byte(name)); err != nil {
			return err
		}
	}
	for _, name := range []string{generationsBucket, eventsBucket, attemptsBucket, eventIDsBucket, checkIDsBucket, replaysBucket} {
		if err := createTable(tx, name); err != nil {
			return err
		}
	}
	return checkpoint{Layout: layout}.put(tx)
}
