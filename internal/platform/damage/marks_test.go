package damage

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A modelLog is a stream whose retention works as the server's does.
type modelLog struct {
	now    time.Time
	maxAge time.Duration
	// stored has the time of each message, from sequence 1 on.
	stored []time.Time
	first  uint64
}

func (l *modelLog) info() *jetstream.StreamInfo {
	last := uint64(len(l.stored))
	for l.first <= last && l.now.Sub(l.stored[l.first-1]) >= l.maxAge {
		l.first++
	}
	info := &jetstream.StreamInfo{TimeStamp: l.now, Config: jetstream.StreamConfig{Name: streams.Log, MaxAge: l.maxAge, MaxBytes: -1}}
	info.State = jetstream.StreamState{FirstSeq: l.first, LastSeq: last, Msgs: last + 1 - l.first, LastTime: l.stored[last-1]}
	if info.State.Msgs > 0 {
		info.State.FirstTime = l.stored[l.first-1]
	}
	return info
}

func TestRetentionIsNeverTakenForALostStartButAYoungLossIs(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(r *rapid.T) {
		l := &modelLog{now: time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), maxAge: time.Hour, first: 1}
		l.stored = append(l.stored, l.now)
		var m mark
		for range rapid.IntRange(1, 60).Draw(r, "steps") {
			l.now = l.now.Add(time.Duration(rapid.IntRange(1, 2000).Draw(r, "seconds")) * time.Second)
			if rapid.Bool().Draw(r, "publish") {
				l.stored = append(l.stored, l.now)
			}
			info := l.info()
			if rapid.IntRange(0, 9).Draw(r, "change") == 0 {
				// The retention changes at most once between two checks.
				l.maxAge = time.Duration(rapid.IntRange(1, 200).Draw(r, "minutes")) * time.Minute
				info = l.info()
			}
			young := m.firstTooYoung(info)
			require.True(r, young == 0 || young >= info.State.FirstSeq, "sequence %d has expired", young)
			m = m.advanced(info)
			require.LessOrEqual(r, len(m.Timeline), timelinePoints+1)
		}

		l.stored = append(l.stored, l.now)
		m = m.advanced(l.info())
		l.first = uint64(len(l.stored)) + 1
		young := m.firstTooYoung(l.info())
		require.NotZero(r, young)
		require.Less(r, young, l.first)
	})
}

func TestALostEndGivesItsSequencesBack(t *testing.T) {
	t.Parallel()
	lost := func(from, to uint64, atEnd bool) Incident {
		return Incident{Stream: streams.Log, Outcome: Lost, Sequences: seqset.Ranges{{From: from, To: to}}, AtEnd: atEnd}
	}
	accepted := lost(2, 3, false)
	accepted.Accepted = time.Now()
	all := Incidents{accepted, lost(8, 8, false), lost(20, 25, true), lost(7, 30, true), lost(9, 9, false), lost(40, 41, true)}
	assert.Equal(t, []uint64{2, 3, 9}, all.Missing(streams.Log).ToArray())
	assert.Equal(t, []uint64{9}, all.Unaccepted(streams.Log).ToArray())
	assert.Equal(t, Incidents{all[3], all[5]}, all.LostEnds(streams.Log))
	assert.True(t, all.Missing(streams.Attempts).IsEmpty())
}
