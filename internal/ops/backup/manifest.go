// Package backup copies a running installation into one file, and restores such a file into an empty NATS account.
//
// A backup is consistent across streams, which means that the restored installation is in a state
// that a crash could have left: the services resume from it without losing an event, breaking an order or counting
// a transaction twice. cut.go has the order of the reads that makes this true.
//
// Messages keep their sequences and stored times, because a store.Ref depends on both. Consumers are not saved,
// because each is created again from a stored position. Memory does not grow with the size of the streams: what
// has to be remembered while a backup is taken goes into temporary files beside it.
package backup

import (
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/streams"
)

// A Manifest describes a backup.
type Manifest struct {
	// Release is the version of Ledgerhook that took the backup, and StorageFormat is its streams.Format.
	Release       string `json:"release"`
	StorageFormat int    `json:"storage_format"`
	// Taken is when the backup began to read. Everything that was acknowledged before then is in the backup.
	Taken    time.Time `json:"taken"`
	Sections []Section `json:"streams"`
	// Losses has a sentence for each loss that storage had suffered, and that the operator had not accepted.
	Losses []string `json:"losses,omitempty"`
}

// A Section describes one stream of a backup.
type Section struct {
	Config jetstream.StreamConfig `json:"config"`
	// First and Last are the stream's first and last sequence. In an empty stream, First is Last+1.
	First uint64 `json:"first_seq"`
	Last  uint64 `json:"last_seq"`
	// Oldest is when the first message was stored.
	Oldest   time.Time `json:"oldest,omitzero"`
	Messages uint64    `json:"messages"`
	// Bytes is the room that the messages take in NATS. Largest is the size of the largest, with its headers.
	Bytes   int64 `json:"bytes"`
	Largest int64 `json:"largest"`
	// Offset and Length say where in the file the messages are.
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Progress is told how far the current step has come. It is called often, from one goroutine.
type Progress func(step string, done, total uint64)

// Section returns the named stream's Section, or nil if the backup has none.
func (m *Manifest) Section(stream string) *Section {
	i := slices.IndexFunc(m.Sections, func(s Section) bool { return s.Config.Name == stream })
	if i < 0 {
		return nil
	}
	return &m.Sections[i]
}

// isOurs reports whether a stream's name is one that Ledgerhook uses, in this release or another.
func isOurs(stream string) bool {
	return stream == streams.Log || strings.HasPrefix(strings.TrimPrefix(stream, bucketPrefix), "LEDGERHOOK_")
}
