package index

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

// newFile returns an empty file, and a function that runs a write transaction on it.
func newFile(t *testing.T) (*file, func(func(*bbolt.Tx) error)) {
	t.Helper()
	f, _, err := openFile("", false)
	require.NoError(t, err)
	t.Cleanup(func() { _ = f.db.Close() })
	return f, func(work func(*bbolt.Tx) error) { require.NoError(t, f.transact((*bbolt.DB).Update, work)) }
}

func TestStatesAreNumberedAsAttemptListsThem(t *testing.T) {
	t.Parallel()
	all := attempt.States()
	require.Len(t, all, int(stateCount))
	assert.Equal(t, []attempt.State{attempt.Waiting, attempt.Delivered, attempt.Failed, attempt.Cancelled, attempt.Filtered},
		[]attempt.State{all[waiting], all[delivered], all[failed], all[cancelled], all[filtered]})
}

func TestPacksMarksAndCountsAgreeWithAMapWhereverRowsAreAdded(t *testing.T) {
	t.Parallel()
	for seed := range uint64(5) {
		random, model := rand.New(rand.NewPCG(seed, 0)), map[uint64]attempt.State{}
		_, update := newFile(t)
		update(func(tx *bbolt.Tx) error { return createAccount(tx, "ep", 0) })
		for ref := range uint64(30) {
			update(func(tx *bbolt.Tx) error {
				a, start := accountOf(tx, "ep"), 1+random.Uint64N(3000)
				if random.IntN(8) == 0 {
					maps.DeleteFunc(model, func(sequence uint64, _ attempt.State) bool { return sequence < start })
					_, _, err := a.rows().dropWhile(math.MaxInt, func(d *deliveryRow) bool { return d.sequence < start })
					require.NoError(t, err)
					return a.flush()
				}
				for range random.IntN(300) {
					r := &attempt.Record{Sequence: start + random.Uint64N(400), Tenant: "a", Type: "paid", Number: 1, State: attempt.Delivered}
					if random.IntN(40) == 0 {
						r.State = []attempt.State{attempt.Waiting, attempt.Failed}[random.IntN(2)]
					}
					if was := model[r.Sequence]; was != attempt.Delivered && (was != attempt.Failed || r.State == attempt.Delivered) {
						model[r.Sequence] = r.State
					}
					a.record(r, ref+1)
				}
				return a.flush()
			})
			update(func(tx *bbolt.Tx) error {
				requireAgreement(t, tx, model)
				return nil
			})
		}
	}
}

func requireAgreement(t *testing.T, tx *bbolt.Tx, model map[uint64]attempt.State) {
	t.Helper()
	a, got, want := accountOf(tx, "ep"), map[uint64]attempt.State{}, map[attempt.State][]uint64{}
	for d := range a.rows().ascend(0) {
		got[d.sequence] = d.delivery("ep").State
	}
	require.True(t, maps.Equal(model, got))
	for _, sequence := range slices.Sorted(maps.Keys(model)) {
		want[model[sequence]] = append(want[model[sequence]], sequence)
	}
	var waitingRows []uint64
	for d := range a.rowsIn(waiting) {
		waitingRows = append(waitingRows, d.sequence)
	}
	require.Equal(t, want[attempt.Waiting], waitingRows)
	for s, sequences := range want {
		var listed []uint64
		for _, d := range newestFirst(tx, []string{"ep"}, s, Cursor{}) {
			if d.delivery("ep").State == s {
				listed = append(listed, d.sequence)
			}
		}
		slices.Reverse(listed)
		require.True(t, slices.Equal(sequences, listed), s)
	}
	waiting, failed := a.counts()
	require.Equal(t, [2]int{len(want[attempt.Waiting]), len(want[attempt.Failed])}, [2]int{waiting, failed})
}

func TestAnIDIsFoundBeforeAndAfterItsSegmentIsSorted(t *testing.T) {
	t.Parallel()
	const first, end = 1<<32 - 2*segmentSize, 1<<32 + 2*segmentSize
	random, model := rand.New(rand.NewPCG(1, 0)), map[string][]uint64{}
	_, update := newFile(t)
	check := func(floor uint64) {
		update(func(tx *bbolt.Tx) error {
			for id, sequences := range model {
				want := slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(sequences))), func(n uint64) bool { return n < floor })
				require.ElementsMatch(t, want, idTable{tableOf(tx, eventIDsBucket)}.find(id, func(uint64) bool { return true }), id)
			}
			return nil
		})
	}
	// The range grows at both ends, as it does while history is read.
	for from, to := uint64(1<<32), uint64(1<<32); from > first; {
		added := newIDs{}
		from, to = from-segmentSize/2, to+segmentSize/2
		for _, start := range []uint64{from, to - segmentSize/2} {
			for _, offset := range []uint64{0, segmentSize/2 - 1, random.Uint64N(segmentSize / 2), random.Uint64N(segmentSize / 2)} {
				id := fmt.Sprint("txn_", random.IntN(15))
				added.add(start+offset, id)
				model[id] = append(model[id], start+offset)
			}
		}
		for _, ids := range []newIDs{added, nil} {
			update(func(tx *bbolt.Tx) error {
				return writer{tx: tx}.addIDs(eventIDsBucket, ids, gap{First: 1, Last: from - 1}, place{Sequence: to - 1})
			})
			check(0)
		}
	}
	update(func(tx *bbolt.Tx) error {
		ids := idTable{tableOf(tx, eventIDsBucket)}
		require.False(t, ids.seek(keyOf(blockKey, 0)).is(blockKey), "every segment is sorted")
		_, err := ids.dropBelow(end - segmentSize + 5)
		return err
	})
	check(end - segmentSize)
}

func TestAPackThatDamageHasHiddenIsNoticed(t *testing.T) {
	t.Parallel()
	events := make([]eventRow, 3*maxPack)
	for i := range events {
		events[i].sequence = uint64(i + 1)
	}
	for _, hidden := range [][]byte{keyOf(packKey, 1), keyOf(packKey, maxPack+1), keyOf(packKey, 2*maxPack+1), []byte(endKey)} {
		for _, ascending := range []bool{true, false} {
			f, update := newFile(t)
			update(func(tx *bbolt.Tx) error { return eventsOf(tx).add(events, keepFirst) })
			update(func(tx *bbolt.Tx) error { return tx.Bucket([]byte(eventsBucket)).Delete(hidden) })
			err := f.transact((*bbolt.DB).View, func(tx *bbolt.Tx) error {
				rows := eventsOf(tx).descend(math.MaxUint64)
				if ascending {
					rows = eventsOf(tx).ascend(0)
				}
				return fmt.Errorf("read %d rows", len(slices.Collect(rows)))
			})
			assert.ErrorIs(t, err, errUnusable, "%q", hidden)
		}
	}
}
