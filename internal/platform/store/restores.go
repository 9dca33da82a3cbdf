package store

import (
	"maps"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// restoredPrefix starts the keys of the log's metadata that say when it was restored. Each value is its last sequence then.
const restoredPrefix = "ledgerhook.restored."

// A Restored says that the log was restored from a backup, and so gives out the sequences after LastSeq again.
type Restored struct {
	Time    time.Time
	LastSeq uint64
}

// WithRestore returns the log's configuration with a note of one more restore.
func WithRestore(config jetstream.StreamConfig, r Restored) jetstream.StreamConfig {
	metadata := map[string]string{restoredPrefix + r.Time.UTC().Format(time.RFC3339Nano): strconv.FormatUint(r.LastSeq, 10)}
	maps.Copy(metadata, config.Metadata)
	config.Metadata = metadata
	return config
}

// Restores returns the restores that the log's configuration has a note of, in no order.
func Restores(config jetstream.StreamConfig) (all []Restored) {
	for key, value := range config.Metadata {
		when, isRestore := strings.CutPrefix(key, restoredPrefix)
		t, timeErr := time.Parse(time.RFC3339Nano, when)
		last, lastErr := strconv.ParseUint(value, 10, 64)
		if isRestore && timeErr == nil && lastErr == nil {
			all = append(all, Restored{Time: t, LastSeq: last})
		}
	}
	return all
}
