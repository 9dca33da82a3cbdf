package damage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// maxRepaired is how many incidents with the outcome Repaired are kept. The others are kept for good.
	maxRepaired = 100
	// maxRanges bounds the ranges of one incident. Any further ones get another.
	maxRanges = 1000
)

// A Register is the stored incidents. It is safe for concurrent use, also by several processes.
type Register struct {
	js     jetstream.JetStream
	log    *slog.Logger
	bucket *store.Bucket[Incident]
	mirror *store.Mirror[Incident]
	// stopped is the name of a stream that was stopped when this process last looked.
	stopped atomic.Pointer[string]
}

// NewRegister returns a handle on the incidents, which logs each one that it adds.
func NewRegister(js jetstream.JetStream, log *slog.Logger) *Register {
	bucket := store.NewSection[Incident](js, streams.State, "damage").WithCopies()
	return &Register{js: js, log: log, bucket: bucket, mirror: store.NewMirror(bucket)}
}

// All returns every incident.
func (r *Register) All(ctx context.Context) (Incidents, error) {
	snapshot, err := r.mirror.Since(ctx, time.Now())
	if err != nil {
		return nil, fmt.Errorf("read the record of damage: %w", err)
	}
	all := Incidents{}
	for _, i := range snapshot.Records {
		all = append(all, *i)
	}
	slices.SortFunc(all, func(a, b Incident) int { return cmp.Or(a.Found.Compare(b.Found), cmp.Compare(a.ID, b.ID)) })
	return all, nil
}

// Add records an incident, unless one of that stream with the same evidence has been recorded before. The evidence
// is any text that is the same wherever this damage is found.
func (r *Register) Add(ctx context.Context, evidence string, i Incident) error {
	i.ID, i.Found = idOf(i.Stream, evidence), time.Now().UTC()
	_, revision, err := r.bucket.Get(ctx, i.ID)
	if revision != 0 {
		return nil
	}
	if errors.Is(err, store.ErrNotFound) {
		_, err = r.bucket.Put(ctx, i.ID, i, 0)
	}
	if errors.Is(err, store.ErrConflict) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("record damage to %s: %w", i.Stream, err)
	}
	r.logIncident(ctx, &i)
	return errors.Join(r.applyStops(ctx), r.prune(ctx))
}

func (r *Register) logIncident(ctx context.Context, i *Incident) {
	level, message := slog.LevelError, "storage is damaged; run 'ledgerhook damage'"
	if i.Outcome == Repaired {
		level, message = slog.LevelWarn, "storage was damaged, and has been repaired"
	}
	r.log.Log(ctx, level, message, "stream", i.Stream, "outcome", i.Outcome, "detail", i.Detail, "incident", i.ID)
}

func (r *Register) prune(ctx context.Context) error {
	all, err := r.All(ctx)
	repaired := slices.DeleteFunc(all, func(i Incident) bool { return i.Outcome != Repaired })
	for _, old := range repaired[:max(len(repaired)-maxRepaired, 0)] {
		if _, revision, err := r.bucket.Get(ctx, old.ID); err == nil {
			_ = r.bucket.Delete(ctx, old.ID, revision) // the next incident tries again
		}
	}
	return err
}

// AddMissing records that no replica of an append-only stream has these sequences, although retention cannot have
// removed them. It leaves out those that are on record already.
func (r *Register) AddMissing(ctx context.Context, stream string, sequences *roaring64.Bitmap) error {
	if sequences.IsEmpty() {
		return nil
	}
	known, err := r.All(ctx)
	if err != nil {
		return err
	}
	for runs := range slices.Chunk[seqset.Ranges](seqset.RangesOf(roaring64.AndNot(sequences, known.Missing(stream))), maxRanges) {
		detail := fmt.Sprintf("These sequences are missing: %s. %s", runs.Short(), consequenceOf(stream))
		if err := r.Add(ctx, runs.String(), Incident{Stream: stream, Outcome: Lost, Sequences: runs, Detail: detail}); err != nil {
			return err
		}
	}
	return nil
}

// AddLostEnd records that an append-only stream once reached the message last, and now has none of its old messages
// after the sequence survived.
func (r *Register) AddLostEnd(ctx context.Context, stream string, survived uint64, last store.Ref) error {
	known, err := r.All(ctx)
	if err != nil {
		return err
	}
	for _, i := range known {
		if i.Stream == stream && i.AtEnd && i.Sequences[0].From == survived+1 && i.Found.UnixNano() > last.Stored && last.Stored != 0 {
			return nil // someone else has noticed the same loss, from another mark
		}
	}
	runs := seqset.Ranges{{From: survived + 1, To: last.Sequence}}
	return r.Add(ctx, fmt.Sprint(survived, last), Incident{
		Stream: stream, Outcome: Lost, Sequences: runs, AtEnd: true,
		Detail: fmt.Sprintf("The stream has lost its end: sequences %s, and any that were stored in the last seconds before that. "+
			"New messages get those sequences again. %s", runs, consequenceOf(stream)),
	})
}

// AddDegraded records that one server of a cluster has damaged a stream. fault completes "The NATS server n1 …".
func (r *Register) AddDegraded(ctx context.Context, stream, server, fault string) error {
	return r.Add(ctx, server+fault, Incident{
		Stream: stream, Outcome: Degraded, Server: server,
		Detail: fmt.Sprintf("The NATS server %s %s. Stop that server, empty its storage and start it again, so that it copies the streams anew.", server, fault),
	})
}

// Accept records that the operator knows of an incident, and ends the stop that it caused.
func (r *Register) Accept(ctx context.Context, id string) (accepted Incident, err error) {
	err = store.Contend(ctx, func() error {
		var revision uint64
		accepted, revision, err = r.bucket.Get(ctx, id)
		if err == nil && accepted.IsOpen() {
			accepted.Accepted = time.Now().UTC()
			_, err = r.bucket.Put(ctx, id, accepted, revision)
		}
		return err
	})
	if err != nil {
		return accepted, fmt.Errorf("accept %s: %w", id, err)
	}
	r.log.Warn("the operator has accepted damage", "stream", accepted.Stream, "incident", id)
	return accepted, r.applyStops(ctx)
}

// applyStops stops each bucket that has an open incident with the outcome Stopped, and resumes one whose incidents
// have all been accepted. So a crash between the two writes does no harm.
func (r *Register) applyStops(ctx context.Context) error {
	all, err := r.All(ctx)
	if err != nil {
		return err
	}
	stopped := map[string]bool{}
	for _, i := range all {
		if i.Outcome == Stopped {
			stopped[i.Stream] = stopped[i.Stream] || i.IsOpen()
		}
	}
	var oneStopped *string
	for stream, isStopped := range stopped {
		if isStopped {
			oneStopped, err = &stream, errors.Join(err, recordsOf(r.js, stream).Stop(ctx))
		} else {
			err = errors.Join(err, recordsOf(r.js, stream).Resume(ctx))
		}
	}
	r.stopped.Store(oneStopped)
	return err
}

// Stopped returns an error that wraps store.ErrDamaged if a stream was stopped when this process last looked.
func (r *Register) Stopped() error {
	if stream := r.stopped.Load(); stream != nil {
		return store.StoppedError(*stream)
	}
	return nil
}
