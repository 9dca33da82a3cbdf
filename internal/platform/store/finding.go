package store

import (
	"context"
	"iter"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/streams"
)

// A Finding is damage that a read has come across. Only the latest of each stream and kind is kept.
type Finding struct {
	Stream string    `json:"stream"`
	Time   time.Time `json:"time"`
	// Subject is a record that was put back from its copy or, if Unreadable is set, could not be.
	Subject    string `json:"subject,omitzero"`
	Unreadable bool   `json:"unreadable,omitzero"`
	// Replica is the server of a cluster that cannot read the record, or else that lacks the message at Sequence
	// although another replica has it. With Unreadable, a Sequence is where a read met a damaged compressed block.
	Replica  string `json:"replica,omitzero"`
	Sequence uint64 `json:"seq,omitzero"`
}

const findingsKey = "finding"

// Findings yields the findings of every process.
func Findings(ctx context.Context, js jetstream.JetStream) iter.Seq2[Finding, error] {
	return NewBucket[Finding](js, streams.State).Below(ctx, findingsKey)
}

// ReportUnreadable stores the finding that the stream's leader has lost the record on a subject, and asks for
// another leader.
func (s *Stream) ReportUnreadable(ctx context.Context, subject string) {
	s.reportUnreadable(ctx, Finding{Subject: subject})
}

func (s *Stream) reportUnreadable(ctx context.Context, f Finding) {
	f.Unreadable = true
	if info, err := s.Info(ctx); err == nil && info.Config.Replicas > 1 && info.Cluster != nil {
		f.Replica = info.Cluster.Leader
		_ = s.StepDown(ctx) // the next read that fails tries again
	}
	if !strings.HasPrefix(f.Subject, "$KV."+streams.State+"."+findingsKey) {
		s.report(ctx, f)
	}
}

// report stores a finding about the stream. A failure is ignored, so that it does not fail a read that has succeeded.
func (s *Stream) report(ctx context.Context, f Finding) {
	f.Stream, f.Time = s.name, time.Now().UTC()
	kind := "restored"
	if f.Unreadable {
		kind = "unreadable"
	} else if f.Replica != "" {
		kind = "replica"
	}
	bucket, key := NewBucket[Finding](s.js, streams.State), findingsKey+"."+s.name+"."+kind
	previous, revision, _ := bucket.Get(ctx, key)
	isRepeat := kind == "replica" && previous.Replica == f.Replica && previous.Sequence == f.Sequence
	if !isRepeat {
		_, _ = bucket.Put(ctx, key, f, revision)
	}
}
