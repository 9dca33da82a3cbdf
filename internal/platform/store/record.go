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

// firstFormat is the version of a record that every release can read.
const firstFormat = 1

// NewestFormat is the highest version of a record that this release reads.
const NewestFormat = 2

// A versioned record says which version its reader must know. Only a record with something that an earlier release
// must not ignore needs more than firstFormat, so an installation that uses none of that can still go back.
type versioned interface{ NeedsFormat() int }

// formatOf returns the version to store with a record, which may be a value or a pointer.
func formatOf[T any](record *T) int {
	v, ok := any(record).(versioned)
	if !ok {
		v, ok = any(*record).(versioned)
	}
	if !ok {
		return firstFormat
	}
	return max(firstFormat, v.NeedsFormat())
}

// Encode serializes a record in the lowest format that it can have.
func Encode[T any](record T) ([]byte, error) {
	text, err := json.Marshal(envelope[T]{Format: formatOf(&record), Record: record}, rawjson.Lenient)
	if err != nil {
		return nil, fmt.Errorf("encode record: %w", err)
	}
	return text, nil
}

// Decode reads a record, and refuses one of a format that it does not know.
func Decode[T any](text []byte) (T, error) {
	var stored envelope[T]
	err := json.Unmarshal(text, &stored, rawjson.Lenient)
	if stored.Format > NewestFormat {
		err = fmt.Errorf("format %d is above %d: %w", stored.Format, NewestFormat, ErrNewerFormat)
	} else if err == nil && stored.Format < 1 {
		err = errors.New("it has no format version")
	}
	if err != nil {
		var none T
		return none, fmt.Errorf("decode record: %w", err)
	}
	return stored.Record, nil
}
