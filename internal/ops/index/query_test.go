package index_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// allPages follows the cursors to the end of a list, and names each row.
func allPages[T any](r *rapid.T, limit int, name func(T) string, read func(index.Cursor) ([]T, index.Cursor, error)) (names []string) {
	var from index.Cursor
	for range 1000 {
		page, next, err := read(from)
		require.NoError(r, err)
		require.LessOrEqual(r, len(page), limit)
		for _, row := range page {
			names = append(names, name(row))
		}
		if next == (index.Cursor{}) || next == from {
			return names
		}
		from = next
	}
	r.Fatal("the list has no end")
	return nil
}

func TestPagesOfDeliveriesHaveEachChosenRowOnceAndInOrder(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	ids := []string{"ep", "eq", "er"}
	f.addEndpoint("eq", "a")
	f.addEndpoint("er", "a")
	states := []attempt.State{attempt.Waiting, attempt.Delivered, attempt.Failed}
	var newestFirst []*attempt.Record
	for i := range 12 {
		e := f.publish("a", []string{"paid", "held"}[i%2], "1")
		for j, id := range slices.Backward(ids) {
			record := f.recordOf(e, result{state: states[(i+j/2)%3], number: 1, second: i})
			record.Endpoint = id
			f.store(record)
			newestFirst = slices.Insert(newestFirst, 0, record)
		}
	}
	f.run("")
	rapid.Check(t, func(r *rapid.T) {
		chosen, limit := rapid.SliceOfNDistinct(rapid.SampledFrom(ids), 1, 3, rapid.ID).Draw(r, "endpoints"), rapid.IntRange(1, 8).Draw(r, "limit")
		filter := index.Filter{
			State: rapid.SampledFrom(append([]attempt.State{""}, states...)).Draw(r, "state"),
			Types: rapid.SampledFrom([]endpoint.Patterns{nil, {"paid"}}).Draw(r, "types"),
			Since: f.began.Add(time.Duration(rapid.IntRange(0, 6).Draw(r, "since")) * time.Second),
			Until: f.began.Add(time.Duration(rapid.IntRange(6, 12).Draw(r, "until")) * time.Second),
		}
		var want, oldestFirst []string
		for _, record := range newestFirst {
			inTime := !record.Time.Before(filter.Since) && !record.Time.After(filter.Until)
			if inTime && slices.Contains(chosen, record.Endpoint) && filter.Types.Match(record.Type) && (filter.State == "" || filter.State == record.State) {
				want = append(want, fmt.Sprint(record.Endpoint, record.Sequence))
			}
		}
		name := func(d index.Delivery) string { return fmt.Sprint(d.Endpoint, d.Sequence) }
		require.Equal(r, want, allPages(r, limit, name, func(from index.Cursor) ([]index.Delivery, index.Cursor, error) {
			return f.Deliveries(chosen, filter, from, limit)
		}))
		for page, err := range f.OldestFirst(chosen, filter, limit) {
			require.NoError(r, err)
			for _, d := range page {
				oldestFirst = append(oldestFirst, name(d))
			}
		}
		slices.Reverse(oldestFirst)
		require.Equal(r, want, oldestFirst)
	})
}

func TestPagesOfEventsAndAttemptsHaveEachChosenRowOnceAndInOrder(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	var records []*attempt.Record
	for i := range 12 {
		records = append(records, f.recordOf(f.publish([]string{"a", "a", "b"}[i%3], "paid", "1"), result{state: attempt.Delivered, number: 1}))
	}
	// A page can end within a message.
	for batch := range slices.Chunk(records, 5) {
		f.store(batch...)
	}
	f.run("")
	rapid.Check(t, func(r *rapid.T) {
		filter, limit := index.Filter{Tenant: rapid.SampledFrom([]string{"", "a", "b"}).Draw(r, "tenant")}, rapid.IntRange(1, 13).Draw(r, "limit")
		var want []string
		for _, record := range records {
			if filter.Tenant == "" || filter.Tenant == record.Tenant {
				want = append(want, fmt.Sprint(record.Sequence))
			}
		}
		events := func(ascending bool) []string {
			return allPages(r, limit, func(e index.Event) string { return fmt.Sprint(e.Sequence) }, func(from index.Cursor) ([]index.Event, index.Cursor, error) {
				return f.Events(filter, 1, from, ascending, limit)
			})
		}
		require.Equal(r, want, events(true))
		slices.Reverse(want)
		require.Equal(r, want, events(false))
		name := func(record *attempt.Record) string { return fmt.Sprint(record.Sequence) }
		require.Equal(r, want, allPages(r, limit, name, func(from index.Cursor) ([]*attempt.Record, index.Cursor, error) {
			return f.Attempts(t.Context(), []string{"ep"}, filter, from, limit)
		}))
	})
}

func TestAnEventIsFoundByAnyOfItsIDsWithinItsTenant(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.publish("a", "paid", "other")
	own, foreign := f.publish("a", "paid", "x"), f.publish("b", "paid", "x")
	f.run("")
	for _, id := range []string{"x", "txn_x", own.WebhookID} {
		found, err := f.Find("a", id)
		require.NoError(t, err)
		assert.Equal(t, []uint64{own.Sequence}, found, id)
	}
	found, err := f.Find("", "x")
	require.NoError(t, err)
	assert.Equal(t, []uint64{own.Sequence, foreign.Sequence}, found)
}

func TestAnIndexThatIsBehindSaysSoInsteadOfAnswering(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.record(f.publish("a", "paid", "1"), result{state: attempt.Delivered, number: 1})
	f.open("")
	var behind *index.BehindError
	require.ErrorAs(t, f.Sync(t.Context(), time.Millisecond), &behind)
	assert.EqualValues(t, 2, behind.Messages)
	_, err := f.Select(t.Context(), 1, 1, func(uint64, string, string) bool { return true })
	require.ErrorAs(t, err, &behind)
}

func TestAFileIsResumedAndADamagedOneIsBuiltAgainWithTheSameRows(t *testing.T) {
	t.Parallel()
	f, dir := newFixture(t), t.TempDir()
	first := f.publish("a", "paid", "1")
	f.record(first, result{state: attempt.Waiting, number: 1})
	f.run(dir)
	f.stop()
	f.open(dir)
	require.Len(t, f.deliveries(), 1, "the row is there before any stream is read")
	f.stop()

	f.record(first, result{state: attempt.Failed, number: 2, second: 1})
	f.publish("a", "paid", "2")
	f.run(dir)
	rows, standings := f.deliveries(), f.standings()
	require.Len(t, rows, 2)
	require.Equal(t, 2, rows[1].Attempts)
	f.stop()

	require.NoError(t, os.WriteFile(filepath.Join(dir, "index.db"), []byte(strings.Repeat("damaged", 10_000)), 0o600))
	f.run(dir)
	assert.Equal(t, rows, f.deliveries())
	assert.Equal(t, standings, f.standings())
}

func TestTheFileOfAnotherLogIsBuiltAgain(t *testing.T) {
	t.Parallel()
	old, dir := newFixture(t), t.TempDir()
	old.publish("a", "paid", "1")
	old.record(old.publish("a", "paid", "2"), result{state: attempt.Failed, number: 1})
	old.run(dir)
	old.stop()

	f := newFixture(t)
	f.publish("a", "held", "3")
	f.run(dir)
	testbed.Eventually(t, "only the new log's delivery", func() bool {
		rows := f.deliveries()
		return len(rows) == 1 && rows[0].Type == "held"
	})
	assert.Zero(t, f.standings()["ep"].Failed)
}
