package index_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// answers are the results of every kind of query.
type answers struct {
	Events             []index.Event
	Deliveries, Failed []index.Delivery
	Attempts           []*attempt.Record
	Standings          map[string]index.Standing
	Found              [][]uint64
	Progress           index.Progress
}

const eventsOfEveryKind = 60

// publishEveryKind gives the index rows of every kind.
func (f *fixture) publishEveryKind() {
	results := []result{
		{state: attempt.Delivered, number: 1},
		{state: attempt.Waiting, number: 1},
		{state: attempt.Failed, number: 1},
		{state: attempt.Delivered, number: 1, replay: "rpl"},
	}
	for i := range eventsOfEveryKind {
		f.record(f.publish("a", "paid", fmt.Sprint(i)), results[i%len(results)])
	}
}

func (f *fixture) tryAnswers() (a answers, err error) {
	var errs [6]error
	a.Deliveries, _, errs[0] = f.Deliveries([]string{"ep"}, index.Filter{}, index.Cursor{}, 1000)
	a.Failed, _, errs[1] = f.Deliveries([]string{"ep"}, index.Filter{State: attempt.Failed}, index.Cursor{}, 1000)
	a.Events, _, errs[2] = f.Events(index.Filter{}, 1, index.Cursor{}, false, 1000)
	a.Attempts, _, errs[3] = f.Attempts(f.t.Context(), []string{"ep"}, index.Filter{}, index.Cursor{}, 1000)
	a.Progress, errs[4] = f.Progress("rpl")
	a.Standings, errs[5] = f.Standings()
	err = errors.Join(errs[:]...)
	for i := 0; i < eventsOfEveryKind && err == nil; i++ {
		var found []uint64
		found, err = f.Find("a", fmt.Sprint("txn_", i))
		a.Found = append(a.Found, found)
	}
	return a, err
}

func (f *fixture) answers() answers {
	a, err := f.tryAnswers()
	require.NoError(f.t, err)
	return a
}

// damage changes a file in one of the ways that a disk does.
func damage(t *testing.T, random *rand.Rand, path string) {
	t.Helper()
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	at := random.IntN(len(content))
	for content[at] == 0 { // much of a small file is unused
		at = random.IntN(len(content))
	}
	switch random.IntN(10) {
	case 0:
		require.NoError(t, os.Remove(path))
		return
	case 1:
		content = content[:at]
	case 2:
		block := at - at%512
		clear(content[block:min(block+512, len(content))])
	default:
		content[at] ^= 1 << random.IntN(8)
	}
	require.NoError(t, os.WriteFile(path, content, 0o600))
}

func TestRandomDamageToTheFilesNeverChangesAnAnswer(t *testing.T) {
	t.Parallel()
	const seeds = 60
	f, dir := newFixture(t), t.TempDir()
	f.publishEveryKind()
	f.run(dir)
	want := f.answers()
	require.Len(t, want.Deliveries, eventsOfEveryKind)
	f.stop()
	f.run(dir)
	require.Equal(t, want, f.answers())
	require.Zero(t, f.rebuilds(), "an intact file is kept")
	f.stop()

	path := filepath.Join(dir, "index.db")
	intact, err := os.ReadFile(path)
	require.NoError(t, err)
	sumPath := filepath.Join(dir, "index.sum")
	sum, err := os.ReadFile(sumPath)
	require.NoError(t, err)
	for seed := range seeds {
		// A large file has no checksum, and nor has one that was not closed.
		hasSum, rebuilds := seed%4 == 0, f.rebuilds()
		require.NoError(t, os.WriteFile(sumPath, sum, 0o600))
		if !hasSum {
			require.NoError(t, os.Remove(sumPath))
		}
		require.NoError(t, os.WriteFile(path, intact, 0o600))
		damage(t, rand.New(rand.NewPCG(uint64(seed), 0)), path)
		f.run(dir)
		got, err := f.tryAnswers()
		if err != nil {
			require.ErrorAs(t, err, new(*index.BehindError), "seed %d", seed)
			f.sync()
			got = f.answers()
		}
		require.Equal(t, want, got, "seed %d", seed)
		require.True(t, !hasSum || f.rebuilds() == rebuilds+1, "seed %d", seed)
		f.stop()
	}
	assert.Greater(t, f.rebuilds(), seeds/4)
}

func TestAFileSurvivesACrashButNotThreeInARow(t *testing.T) {
	t.Parallel()
	f, dir := newFixture(t), t.TempDir()
	f.publish("a", "paid", "1")
	f.run(dir)
	f.stop()
	f.open(dir)
	crash := func() {
		crashed := t.TempDir()
		require.NoError(t, os.CopyFS(crashed, os.DirFS(dir)))
		f.stop()
		dir = crashed
		f.open(dir)
	}
	for range 2 {
		crash()
		require.Len(t, f.deliveries(), 1, "the row is there before any stream is read")
	}
	crash()
	assert.Contains(t, f.log.String(), "without a clean stop")
	assert.Empty(t, f.deliveries())
	f.catchUp()
	crash()
	assert.Len(t, f.deliveries(), 1)
	assert.Equal(t, 1, f.rebuilds())
}

func TestAFileThatIsInUseIsLeftAlone(t *testing.T) {
	t.Parallel()
	f, dir := newFixture(t), t.TempDir()
	f.publish("a", "paid", "1")
	f.run(dir)
	_, err := index.Open(f.dependencies(), dir)
	require.ErrorContains(t, err, "another process is using this index")
	f.stop()
	f.open(dir)
	assert.Len(t, f.deliveries(), 1)
	assert.Zero(t, f.rebuilds())
}

// newLossyFixture returns a fixture whose streams let a test remove messages, as damage does.
func newLossyFixture(t *testing.T) (f *fixture, events, records jetstream.Stream) {
	t.Helper()
	f = newFixture(t)
	recreate := func(name string) jetstream.Stream {
		stream, err := f.js.Stream(t.Context(), name)
		require.NoError(t, err)
		config := stream.CachedInfo().Config
		config.DenyDelete = false
		require.NoError(t, f.js.DeleteStream(t.Context(), name))
		stream, err = f.js.CreateStream(t.Context(), config)
		require.NoError(t, err)
		return stream
	}
	return f, recreate(streams.Log), recreate(streams.Attempts)
}

func (f *fixture) sequencesIn(state attempt.State) (sequences []uint64) {
	f.sync()
	for _, d := range slices.Backward(f.deliveries()) {
		if d.State == state {
			sequences = append(sequences, d.Sequence)
		}
	}
	return sequences
}

func TestALostEventStopsWaitingAndDoesNotExpire(t *testing.T) {
	t.Parallel()
	for name, lost := range map[string]uint64{"the first": 1, "one in the middle": 2, "the last": 3} {
		for _, running := range []bool{true, false} {
			t.Run(fmt.Sprint(name, ", running ", running), func(t *testing.T) {
				t.Parallel()
				f, events, records := newLossyFixture(t)
				for i := range 3 {
					f.publish("a", "paid", fmt.Sprint(i))
				}
				dir := t.TempDir()
				f.run(dir)
				if running {
					require.NoError(t, events.DeleteMsg(t.Context(), lost))
					testbed.Eventually(t, "a rebuild", func() bool { return f.rebuilds() > 0 && len(f.sequencesIn(attempt.Waiting)) == 2 })
				} else {
					f.stop()
					require.NoError(t, events.DeleteMsg(t.Context(), lost))
					f.run(dir)
				}
				want := slices.DeleteFunc([]uint64{1, 2, 3}, func(sequence uint64) bool { return sequence == lost })
				assert.Equal(t, want, f.sequencesIn(attempt.Waiting))

				f.stop()
				f.run(dir)
				assert.Equal(t, 1, f.rebuilds(), "a known loss causes no further rebuild")
				info, err := records.Info(t.Context())
				require.NoError(t, err)
				assert.Zero(t, info.State.Msgs)
			})
		}
	}
}

func TestALostRecordNoLongerCounts(t *testing.T) {
	t.Parallel()
	for name, lost := range map[string]uint64{"the first": 1, "one in the middle": 2, "the last": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, _, records := newLossyFixture(t)
			for i := range 3 {
				f.record(f.publish("a", "paid", fmt.Sprint(i)), result{state: attempt.Delivered, number: 1})
			}
			f.run("")
			require.NoError(t, records.DeleteMsg(t.Context(), lost))
			testbed.Eventually(t, "the delivery to wait again", func() bool {
				return slices.Equal(f.sequencesIn(attempt.Waiting), []uint64{lost})
			})
		})
	}
}

func TestALostEventWithARetryDoesNotExpireBeforeTheRetentionHasPassed(t *testing.T) {
	t.Parallel()
	f, events, records := newLossyFixture(t)
	lost := f.publish("a", "paid", "1")
	f.record(lost, result{state: attempt.Waiting, number: 1})
	require.NoError(t, events.DeleteMsg(t.Context(), lost.Sequence))
	f.run("")
	// The index looks for expired deliveries before it reads again.
	f.delivery(f.publish("a", "paid", "2"))
	info, err := records.Info(t.Context())
	require.NoError(t, err)
	assert.EqualValues(t, 1, info.State.Msgs)
	assert.Equal(t, attempt.Waiting, f.delivery(lost).State)
}

func TestANewHoleIsNoticedAfterAnOldOneHasLeftTheLog(t *testing.T) {
	t.Parallel()
	f, events, _ := newLossyFixture(t)
	for i := range 3 {
		f.publish("a", "paid", fmt.Sprint(i))
	}
	require.NoError(t, events.DeleteMsg(t.Context(), 2))
	dir := t.TempDir()
	f.run(dir)
	f.configure(streams.Log, func(c *jetstream.StreamConfig) { c.MaxAge, c.Duplicates = 2*time.Second, time.Second })
	testbed.Eventually(t, "the expiry", func() bool { return len(f.sequencesIn(attempt.Expired)) == 2 })
	f.stop()
	f.run(dir) // this drops the rows of the expired events
	f.delivery(f.publish("a", "paid", "old"))
	f.configure(streams.Log, func(c *jetstream.StreamConfig) { c.MaxAge = time.Hour })
	middle := f.publish("a", "paid", "middle")
	f.delivery(f.publish("a", "paid", "last"))
	require.Zero(t, f.rebuilds(), "retention is no loss")

	require.NoError(t, events.DeleteMsg(t.Context(), middle.Sequence))
	testbed.Eventually(t, "a rebuild", func() bool { return f.rebuilds() == 1 })
}

func TestTheIndexLeavesAConsumerThatHasStoppedGivingMessages(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.publish("a", "paid", "1")
	f.run("")
	log, err := f.js.Stream(t.Context(), streams.Log)
	require.NoError(t, err)
	paused := 0
	for name := range log.ConsumerNames(t.Context()).Name() {
		_, err := log.PauseConsumer(t.Context(), name, time.Now().Add(time.Hour))
		require.NoError(t, err)
		paused++
	}
	require.Equal(t, 1, paused)
	assert.Equal(t, attempt.Waiting, f.delivery(f.publish("a", "paid", "2")).State)
	assert.Zero(t, f.rebuilds())
}
