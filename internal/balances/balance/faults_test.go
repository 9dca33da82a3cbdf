package balance_test

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/keyindex"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// payments returns n transactions that each take 1 from the balance "a".
func payments(name string, n int) (lines []string) {
	for i := range n {
		lines = append(lines, txn("applied", fmt.Sprint(name, i), fmt.Sprint("queued ", name, i), "a", "b", 1, 1))
	}
	return lines
}

func (l *ledger) storeAsFormat1(t require.TestingT) {
	fold := l.verified(t)
	require.NoError(t, fold.Load(l.ctx, l.index, ignore))
	require.NoError(t, fold.StoreAsFormat1(l.ctx))
}

// migrateSome lets a migration make some commits, and then ends it as a crash would.
func (l *ledger) migrateSome(t require.TestingT, commits int) {
	ctx, crash := context.WithCancel(l.ctx)
	defer crash()
	fold := l.verified(t)
	fold.LimitCommits(leastBatch + 8)
	err := fold.Load(ctx, l.index, func(balance.Task) {
		commits--
		if commits == 0 {
			crash()
		}
	})
	if ctx.Err() == nil {
		require.NoError(t, err)
	}
}

// A disk has the folders of two replicas, the first of which is open, and a copy of that one from some time ago.
type disk struct {
	*ledger
	dir, other, earlier, foreign string
}

func (d *disk) replaceWith(t require.TestingT, from string) {
	require.NoError(t, os.RemoveAll(d.dir))
	require.NoError(t, os.CopyFS(d.dir, os.DirFS(from)))
}

// restartAfterFault stops the replica, lets something happen to its files, and starts it again.
func (d *disk) restartAfterFault(t *rapid.T) {
	require.NoError(t, d.index.Close())
	switch rapid.SampledFrom([]string{"crash", "copy", "stale", "lost", "flipped", "cut", "foreign", "other replica"}).Draw(t, "fault") {
	case "copy":
		require.NoError(t, os.RemoveAll(d.earlier))
		require.NoError(t, os.CopyFS(d.earlier, os.DirFS(d.dir)))
	case "stale":
		d.replaceWith(t, d.earlier)
	case "foreign":
		d.replaceWith(t, d.foreign)
	case "lost":
		require.NoError(t, os.RemoveAll(d.dir))
	case "other replica":
		d.dir, d.other = d.other, d.dir
	case "flipped":
		d.spoilFile(t, func(data []byte, at int) []byte { data[at] ^= 4; return data })
	case "cut":
		d.spoilFile(t, func(data []byte, at int) []byte { return data[:at] })
	}
	d.index = openIndex(t, d.dir, 16)
}

func (d *disk) spoilFile(t *rapid.T, spoil func(data []byte, at int) []byte) {
	paths, err := filepath.Glob(filepath.Join(d.dir, "*"))
	require.NoError(t, err)
	path := paths[rapid.IntRange(0, 100).Draw(t, "file")%len(paths)]
	at := rapid.IntRange(0, 1<<20).Draw(t, "offset")
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	if len(data) > 0 {
		require.NoError(t, os.WriteFile(path, spoil(data, at%len(data)), 0o600))
	}
}

func TestATransactionCountsOnceWhateverHappensToTheLocalIndexOrAMigration(t *testing.T) {
	t.Parallel()
	d := &disk{ledger: newLedger(t), dir: t.TempDir(), other: t.TempDir(), earlier: t.TempDir(), foreign: t.TempDir()}
	stranger := newLedger(t)
	stranger.index = openIndex(t, d.foreign, 16)
	stranger.fold(t, payments("foreign", 40)...)
	require.NoError(t, stranger.index.Close())
	d.index = openIndex(t, d.dir, 16)

	ids := []string{"a", "b", "c"}
	rapid.Check(t, func(t *rapid.T) {
		// Each case is a new generation, so its index is also one from before a rebuild.
		_, err := d.store.Rebuild(d.ctx, true)
		require.NoError(t, err)
		m := model{}
		var lines []string
		for _, id := range ids {
			m[id] = &[4]big.Int{}
			lines = append(lines, m.event("balance.created", id, ""))
		}
		lines = append(lines, drawHistory(t, m, ids)...)
		lines = rapid.Permutation(slices.Concat(lines, lines)).Draw(t, "order")
		for batch := range slices.Chunk(lines, len(lines)/3+1) {
			d.restartAfterFault(t)
			reasons, err := d.tryToFold(t, batch...)
			if errors.Is(err, keyindex.ErrDamaged) {
				reasons, err = d.tryToFold(t, batch...)
			}
			require.NoError(t, err)
			for _, reason := range reasons {
				require.Contains(t, reason, "before that of a snapshot")
			}
			if rapid.IntRange(0, 5).Draw(t, "goes through a migration") == 5 {
				d.index.Reset(0, 0)
				d.storeAsFormat1(t)
				d.migrateSome(t, rapid.IntRange(1, 3).Draw(t, "commits"))
			}
		}
		for _, id := range ids {
			require.Equal(t, m.figures(id), d.figures(t, id), id)
		}
	})
}

func TestAnInterruptedMigrationResumesAndLeavesNoSubjectBehind(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	lines := append(payments("p", 100), `balance.created {"balance_id":"a"}`, txn("inflight", "h", "q", "a", "b", 50, 1))
	l.fold(t, lines...)
	l.storeAsFormat1(t)
	require.Equal(t, 101, l.count(t, "0.transaction.*"))

	l.migrateSome(t, 5)
	progress, err := l.store.Progress(t.Context())
	require.NoError(t, err)
	require.NotNil(t, progress.Preparing)
	assert.Regexp(t, `^migrating the balances to format 2: \d\d%$`, progress.Preparing.String())
	head, err := l.stream.Last(t.Context(), streams.BalanceSubject("head"))
	require.NoError(t, err)
	assert.Contains(t, string(head.Data), `{"v":2,`, "the first release must not read it")

	l.fold(t, append(lines, txn("void", "v", "q", "a", "b", 20, 2))...)
	assert.Equal(t, "-100 -30", l.short(t, "a"))
	for _, kind := range []string{"transaction", "hold", "pool"} {
		subjects, err := l.stream.Subjects(t.Context(), streams.BalanceSubject("0."+kind+".*"))
		require.NoError(t, err)
		assert.Empty(t, subjects)
	}
}

func TestTheSubjectsDoNotGrowWithCommitsOrTime(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.store.SetPackBytes(8 << 10)
	l.fold(t, `balance.created {"balance_id":"a"}`, txn("inflight", "open", "q", "a", "b", 50, 1), txn("inflight", "closed", "", "a", "b", 7, 1))
	fold := l.verified(t)
	require.NoError(t, fold.Load(l.ctx, l.index, ignore))
	for _, line := range payments("single", 60) {
		_, err := l.foldOn(t, fold, line)
		require.NoError(t, err)
	}
	assert.LessOrEqual(t, l.count(t, "0.pack.*"), 5)
	assert.LessOrEqual(t, l.count(t, "0.tail.*"), 16)

	l.fold(t, txn("void", "v", "closed", "", "", 7, 2))
	for round := range 5 {
		l.ahead += 2 * l.horizon
		lines := payments(fmt.Sprint("round ", round, " "), 200)
		l.fold(t, lines...)
		l.fold(t, lines...)
		assert.LessOrEqual(t, l.count(t, "0.pack.*"), 5)
	}
	assert.Equal(t, "-1060 -50", l.short(t, "a"))

	// The open hold has moved from pack to pack, and the closed one has not come back to life.
	l.index.Reset(0, 0)
	l.fold(t, txn("void", "again", "closed", "", "", 7, 3), txn("void", "late", "q", "a", "b", 20, 3), txn("applied", "commit", "open", "", "", 30, 3))
	assert.Equal(t, "-1090 0", l.short(t, "a"))
}

func TestAnIdleBalanceStaysNearTheEndOfTheStream(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.store.SetPackBytes(100)
	l.index = openIndex(t, "", 0)
	l.fold(t, `balance.created {"balance_id":"idle","balance":7}`)
	for round := range 3 {
		l.fold(t, payments(fmt.Sprint(round, " "), 400)...)
	}
	oldest, err := l.stream.Next(t.Context(), streams.BalanceSubject("0.balance.*"), 1)
	require.NoError(t, err)
	pack, err := l.stream.Last(t.Context(), streams.BalanceSubject("0.pack.128"))
	require.NoError(t, err)
	assert.Greater(t, oldest.Sequence, pack.Sequence)
	l.verified(t)
	assert.Equal(t, "7 0", l.short(t, "idle"))
}

func TestAFoldThatIsBehindForgetsNothingThatItsEventsNeed(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	l.ahead = -100 * l.horizon
	l.fold(t, append(payments("p", 50), `balance.created {"balance_id":"a"}`)...)
	l.ahead = 0
	l.fold(t, payments("p", 50)...)
	assert.Equal(t, "-50 0", l.short(t, "a"))
}

func TestALostPackIsNeverTakenForAnAbsentRecord(t *testing.T) {
	t.Parallel()
	for lost, hasOpenHold := range map[string]bool{"0.pack.0": true, "0.pack.2": false, "0.tail.0": false} {
		for _, index := range []string{"kept", "lost"} {
			t.Run(lost+", index "+index, func(t *testing.T) {
				t.Parallel()
				l := newLedger(t)
				lines := append([]string{`balance.created {"balance_id":"a"}`, txn("inflight", "h", "", "a", "b", 50, 1)}, payments("p", 80)...)
				l.fold(t, lines...)
				l.fold(t, payments("tail", 1)...)
				require.Equal(t, 1, l.count(t, lost))
				require.NoError(t, l.stream.Purge(t.Context(), streams.BalanceSubject(lost)))
				if index == "lost" {
					l.index.Reset(0, 0)
				}
				_, err := l.tryToFold(t, lines...)
				require.ErrorIs(t, err, balance.ErrRecordsLost)
				assert.Equal(t, "-81 -50", l.short(t, "a"))

				recorded := false
				err = l.verified(t).Salvage(t.Context(), l.index, ignore, func() error { recorded = true; return nil })
				if hasOpenHold {
					require.ErrorIs(t, err, balance.ErrDamaged)
					return
				}
				require.NoError(t, err)
				assert.True(t, recorded)
				snapshot := fmt.Sprintf(`balance.snapshot {"balance_id":"b","as_of":%q}`, at(0))
				assert.Len(t, l.fold(t, snapshot, txn("applied", "c", "h", "", "", 50, 2), lines[2], lines[30]), 1, "the snapshot needs what was lost")
				assert.Equal(t, "-131 0", l.short(t, "a"))

				l.ahead = 2 * l.horizon
				l.fold(t, payments("later", 1)...)
				head, err := l.store.Head(t.Context())
				require.NoError(t, err)
				assert.Empty(t, head.Packs.Lost)
			})
		}
	}
}

func TestAnIndexFromBeforeARestoreIsNotUsed(t *testing.T) {
	t.Parallel()
	original := newLedger(t)
	before := append(payments("before", 40), `balance.created {"balance_id":"a"}`)
	original.fold(t, before...)
	var backup []*balanceMessage
	for msg, err := range original.stream.Scan(t.Context(), ">", 1) {
		require.NoError(t, err)
		backup = append(backup, &balanceMessage{msg.Subject, msg.Data})
	}
	original.fold(t, payments("after", 40)...)

	// Another replica takes the restored balances past the pack at which the old index ends.
	restored := restore(t, backup)
	restored.fold(t, payments("instead", 100)...)
	restored.index = original.index
	restored.fold(t, slices.Concat(before, payments("instead", 100), payments("after", 40))...)
	assert.Equal(t, "-180 0", restored.short(t, "a"))
}

type balanceMessage struct {
	subject string
	data    []byte
}

func restore(t *testing.T, backup []*balanceMessage) *ledger {
	t.Helper()
	js := testbed.Streams(t, streams.Settings{})
	for _, msg := range backup {
		_, err := js.Publish(t.Context(), msg.subject, msg.data)
		require.NoError(t, err)
	}
	return ledgerOn(t, js)
}
