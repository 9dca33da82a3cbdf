// Package store reads and writes JetStream for the rest of Ledgerhook.
//
// Every read is served by a stream's leader, so it sees every write that was acknowledged before it. Every record
// carries the format version. A handle such as a Stream or a Bucket makes no request until it is used, and stays
// valid when NATS restarts.
package store

import (
	"errors"
	"fmt"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/streams"
)

// RequestTimeout bounds one request to NATS.
const RequestTimeout = 5 * time.Second

var (
	// ErrNotFound means that the key or message does not exist.
	ErrNotFound = errors.New("not found")
	// ErrConflict means that someone else wrote first.
	ErrConflict = errors.New("changed by another writer")
	// ErrNewerFormat means that a record is of a format that this release does not know.
	ErrNewerFormat = errors.New("a later release has written a record that this one cannot read; run a newer ledgerhook")
)

type envelope[T any] struct {
	Format int `json:"v"`
	Record T   `json:"record"`
}

// Encode serializes a record in the current format.
func Encode[T any](record T) ([]byte, error) {
	text, err := json.Marshal(envelope[T]{Format: streams.Format, Record: record}, rawjson.Lenient)
	if err != nil {
		return nil, fmt.Errorf("encode record: %w", err)
	}
	return text, nil
}

// Decode reads a record, and refuses one of a format that it does not know.
func Decode[T any](text []byte) (T, error) {
	var stored envelope[T]
	err := json.Unmarshal(text, &stored, rawjson.Lenient)
	if stored.Format > streams.Format {
		err = fmt.Errorf("format %d is above %d: %w", stored.Format, streams.Format, ErrNewerFormat)
	} else if err == nil && stored.Format < 1 {
		err = errors.New("it has no format version")
	}
	if err != nil {
		var none T
		return none, fmt.Errorf("decode record: %w", err)
	}
	return stored.Record, nil
}
