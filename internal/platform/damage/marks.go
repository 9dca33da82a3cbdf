package damage

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/filestore"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// timelinePoints is about how many messages of an append-only stream have their times on record.
const timelinePoints = 256

// marks say how far each stream reached. They are kept outside the streams, which cannot show that they have lost an end.
type marks struct {
	// Serial counts the writes, so that marks that have gone back can be told from newer ones.
	Serial  uint64          `json:"serial"`
	Time    time.Time       `json:"time,omitzero"`
	Streams map[string]mark `json:"streams"`
	// Copied is set while every record of copiedStreams is known to have its copy.
	Copied bool `json:"copied,omitzero"`
}

// wereLeftBehind reports whether services have been at work long after the marks were stored. They may have been of a
// release that keeps neither marks nor copies.
func (m marks) wereLeftBehind(infos map[string]*jetstream.StreamInfo) bool {
	return slices.ContainsFunc(append(copiedStreams(), streams.Attempts, streams.Balances, positions), func(name string) bool {
		return infos[name].State.LastTime.Sub(m.Time) > time.Minute
	})
}

// A mark is what is known of one stream. A stream that is not append-only has only Last.
type mark struct {
	Last store.Ref `json:"last"`
	// Timeline has the first message, and others at even steps of time. It shows how old a missing message was.
	Timeline []store.Ref `json:"timeline,omitempty"`
	MaxAge   int64       `json:"max_age,omitzero"`
	MaxBytes int64       `json:"max_bytes,omitzero"`
}

func (m mark) equal(other mark) bool {
	return m.Last == other.Last && m.MaxAge == other.MaxAge && m.MaxBytes == other.MaxBytes && slices.Equal(m.Timeline, other.Timeline)
}

// advanced returns the mark of a stream that has been checked against m.
func (m mark) advanced(info *jetstream.StreamInfo) mark {
	next := mark{Last: store.Ref{Sequence: info.State.LastSeq}}
	if info.State.LastTime.Unix() > 0 {
		next.Last.Stored = info.State.LastTime.UnixNano()
	}
	if !store.IsAppendOnly(info.Config.Name) || info.State.Msgs == 0 {
		return next
	}
	next.MaxAge, next.MaxBytes = int64(info.Config.MaxAge), info.Config.MaxBytes
	next.Timeline = []store.Ref{store.NewRef(info.State.FirstSeq, info.State.FirstTime)}
	step := max(next.MaxAge/timelinePoints, int64(time.Second))
	if next.MaxAge == 0 {
		return next
	}
	for _, point := range append(slices.Clone(m.Timeline), next.Last) {
		previous := next.Timeline[len(next.Timeline)-1]
		if point.Sequence > previous.Sequence && point.Sequence <= next.Last.Sequence && point.Stored-previous.Stored >= step {
			next.Timeline = append(next.Timeline, point)
		}
	}
	return next
}

// firstTooYoung returns the lowest sequence that retention cannot have removed by now, or 0 if it can have removed
// all that the mark knows of.
func (m mark) firstTooYoung(info *jetstream.StreamInfo) uint64 {
	config, maxAge := info.Config, int64(info.Config.MaxAge)
	if config.MaxBytes > 0 && (m.MaxBytes <= 0 || config.MaxBytes < m.MaxBytes) && m.Last.Sequence != 0 {
		return 0 // a lower limit of size removes the oldest messages
	}
	if m.MaxAge > 0 && (maxAge == 0 || m.MaxAge < maxAge) {
		maxAge = m.MaxAge
	}
	// The margin allows for the clocks of a cluster's servers.
	margin := min(maxAge/10, int64(time.Minute))
	isYoung := func(stored int64) bool { return maxAge == 0 || info.TimeStamp.UnixNano()-stored < maxAge-margin }
	if len(m.Timeline) == 0 {
		return 0
	}
	for _, point := range append(slices.Clone(m.Timeline), m.Last) {
		if isYoung(point.Stored) {
			return point.Sequence
		}
	}
	return 0
}

// A markStore keeps the marks. save returns store.ErrConflict if another process has saved since the last load.
type markStore interface {
	load(ctx context.Context) (marks, error)
	save(ctx context.Context, m marks) error
}

// marksInFile is for the embedded server. The file is synced whatever LEDGERHOOK_SYNC says, so it outlasts a power cut.
type marksInFile struct{ folder *filestore.Folder }

const marksNote = "marks"

func (f marksInFile) load(context.Context) (marks, error) {
	m, _ := filestore.ReadNote[marks](f.folder, marksNote)
	return m, nil
}

func (f marksInFile) save(_ context.Context, m marks) error {
	if err := filestore.WriteNote(f.folder, marksNote, m); err != nil {
		return fmt.Errorf("store the streams' marks: %w", err)
	}
	return nil
}

// marksInNATS is for any other server.
type marksInNATS struct {
	bucket   *store.Bucket[marks]
	revision uint64
}

func newMarksInNATS(js jetstream.JetStream) *marksInNATS {
	return &marksInNATS{bucket: store.NewSection[marks](js, streams.State, "marks").WithCopies()}
}

func (n *marksInNATS) load(ctx context.Context) (m marks, err error) {
	m, n.revision, err = n.bucket.Get(ctx, "streams")
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return m, fmt.Errorf("read the streams' marks: %w", err)
	}
	return m, nil
}

func (n *marksInNATS) save(ctx context.Context, m marks) error {
	if _, err := n.bucket.Put(ctx, "streams", m, n.revision); err != nil {
		return fmt.Errorf("store the streams' marks: %w", err)
	}
	return nil
}
