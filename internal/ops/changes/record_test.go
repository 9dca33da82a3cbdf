package changes

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

func newRecord(t *testing.T, maxBytes int64) *Record {
	t.Helper()
	return NewRecord(testbed.Streams(t, streams.Settings{}), slog.New(slog.DiscardHandler), maxBytes)
}

func listAll(t require.TestingT, r *Record, scope operations.Scope, q Query) (all []client.Change) {
	for {
		page, err := r.List(context.Background(), scope, q)
		require.NoError(t, err)
		all = append(all, page.Data...)
		if page.Next == "" {
			return all
		}
		q.Cursor = page.Next
	}
}

func TestPagesHaveExactlyWhatTheScopeSeesNewestFirst(t *testing.T) {
	t.Parallel()
	r := newRecord(t, 0)
	var written []entry
	for i := range 60 {
		e := entry{shared: i%5 != 0, Change: client.Change{
			Tenant: []string{"acme", "acme", "globex", "", "acme2", "globex", "globex"}[i*i/7%7], Action: fmt.Sprint(i),
			Outcome: []client.ChangeOutcome{client.ChangeDone, client.ChangeUnknown, client.ChangeRefused, client.ChangeDone}[i%4],
		}}
		finish, err := r.begin(t.Context(), e)
		require.NoError(t, err)
		finish(e.Outcome, nil)
		written = append(written, e)
	}
	everything := listAll(t, r, operations.Scope{}, Query{Refused: true})
	require.Len(t, everything, len(written))
	slices.Reverse(everything)

	rapid.Check(t, func(t *rapid.T) {
		scope := operations.Scope{Tenant: rapid.SampledFrom([]string{"", "acme", "globex", "nobody"}).Draw(t, "tenant")}
		scope.Customer = scope.Tenant != "" && rapid.Bool().Draw(t, "customer")
		from := rapid.IntRange(0, len(written)-1).Draw(t, "from")
		to := rapid.IntRange(from, len(written)-1).Draw(t, "to")
		q := Query{
			Limit: fmt.Sprint(rapid.IntRange(1, 12).Draw(t, "limit")), Refused: rapid.Bool().Draw(t, "refused"),
			Since: everything[from].Time.Format(time.RFC3339Nano), Until: everything[to].Time.Format(time.RFC3339Nano),
		}
		var want, got []string
		for _, e := range slices.Backward(written[from : to+1]) {
			if (scope.Tenant == "" || scope.Tenant == e.Tenant) && (e.shared || !scope.Customer) && (q.Refused || e.Outcome != client.ChangeRefused) {
				want = append(want, e.Action+string(e.Outcome))
			}
		}
		for _, c := range listAll(t, r, scope, q) {
			got = append(got, c.Action+string(c.Outcome))
		}
		assert.Equal(t, want, got)
	})
}

func TestAPageCostsFewReadsHoweverMuchOtherTenantsHaveWritten(t *testing.T) {
	t.Parallel()
	r := newRecord(t, 0)
	for range 3 {
		_, err := r.begin(t.Context(), entry{shared: true, Change: client.Change{Tenant: "quiet"}})
		require.NoError(t, err)
		for range 2000 {
			require.NoError(t, r.js.Conn().Publish(streams.ChangeSubject("noisy", forTenant), []byte("{}")))
		}
	}
	before := r.js.Conn().Stats().OutMsgs
	assert.Len(t, listAll(t, r, operations.Scope{Tenant: "quiet", Customer: true}, Query{}), 3)
	assert.Less(t, r.js.Conn().Stats().OutMsgs-before, uint64(60))
}

func TestAnEntryCannotBeDeletedPurgedOrGivenAnotherOutcome(t *testing.T) {
	t.Parallel()
	r := newRecord(t, 0)
	finish, err := r.begin(t.Context(), entry{Change: client.Change{Action: "a"}})
	require.NoError(t, err)
	finish(client.ChangeDone, nil)
	finish(client.ChangeRefused, nil)
	stream, err := r.js.Stream(t.Context(), streams.Changes)
	require.NoError(t, err)
	require.Error(t, stream.DeleteMsg(t.Context(), 1))
	require.Error(t, stream.Purge(t.Context()))
	assert.Equal(t, client.ChangeDone, listAll(t, r, operations.Scope{}, Query{})[0].Outcome)
}

func TestATenantCannotFillTheRecordForOthersOrTheOperator(t *testing.T) {
	t.Parallel()
	r := newRecord(t, 64<<10)
	fill := func(tenant, actor string) (n int, err error) {
		for ; ; n++ {
			finish, err := r.begin(t.Context(), entry{shared: true, Change: client.Change{
				Tenant: tenant, Actor: client.Actor{Type: actor}, Action: strings.Repeat("x", 2000),
			}})
			if err != nil {
				return n, err
			}
			finish(client.ChangeDone, nil)
		}
	}
	first, err := fill("acme", client.ActorKey)
	require.ErrorIs(t, err, ErrShareUsed)
	second, err := fill("globex", client.ActorSession)
	require.ErrorIs(t, err, ErrShareUsed)
	third, err := fill("acme", client.ActorMasterKey)
	require.ErrorIs(t, err, ErrFull)
	assert.GreaterOrEqual(t, min(first, second, third), 5)
	assert.Len(t, listAll(t, r, operations.Scope{}, Query{}), first+second+third, "nothing was pushed out")
}

func TestAWriteIsOnRecordBeforeItIsMadeAndIsNotMadeOtherwise(t *testing.T) {
	t.Parallel()
	r := &Recorder{Record: newRecord(t, 0)}
	trail, request := r.Follow(httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil), "GET /", Rule{}, client.Actor{}, operations.Scope{})
	keys := store.NewBucket[storedKey](r.js, streams.Keys).WithCopies()
	revision, err := keys.Put(request.Context(), "key_a", storedKey{Tenant: "acme", Name: "first"}, 0)
	require.NoError(t, err)
	_, err = keys.Put(request.Context(), "key_a", storedKey{Tenant: "acme", Name: "lost a race"}, 0)
	require.ErrorIs(t, err, store.ErrConflict)

	// This is a process that dies after the write, before it can add the outcome.
	dying := store.WithWitness(t.Context(), func(ctx context.Context, w store.Write) (func(error), error) {
		_, err := trail.witness(ctx, w)
		return func(error) {}, err
	})
	revision, err = keys.Put(dying, "key_a", storedKey{Tenant: "acme", Name: "second"}, revision)
	require.NoError(t, err)
	found := listAll(t, r.Record, operations.Scope{}, Query{})
	require.Len(t, found, 2)
	assert.Equal(t, client.ChangeUnknown, found[0].Outcome)
	assert.Equal(t, []string{"name: first → second"}, Details(found[0]))

	require.NoError(t, r.js.DeleteStream(t.Context(), streams.Changes))
	require.ErrorIs(t, keys.Delete(request.Context(), "key_a", revision), ErrNotRecorded)
	kept, _, err := keys.Get(t.Context(), "key_a")
	require.NoError(t, err)
	assert.Equal(t, "second", kept.Name)
}

func TestARouteThatDeclaresNothingIsRecordedAndDoesNotRunWithoutItsEntry(t *testing.T) {
	t.Parallel()
	r := &Recorder{Record: newRecord(t, 0)}
	runs := 0
	run := func() error {
		trail, _ := r.Follow(httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/new", nil), "POST /new", Rule{}, client.Actor{}, operations.Scope{})
		return trail.Run(Summary(map[string]string{"since": "2h", "password": "hunter2"}), func() (int, client.ChangeValues) {
			runs++
			return http.StatusOK, nil
		})
	}
	require.NoError(t, run())
	found := listAll(t, r.Record, operations.Scope{}, Query{})
	require.Len(t, found, 1)
	assert.Equal(t, "POST /new", found[0].Route)
	assert.Equal(t, []string{"since: 2h"}, Details(found[0]))

	info, err := r.stream.Info(t.Context())
	require.NoError(t, err)
	info.Config.MaxBytes, info.Config.Discard = int64(info.State.Bytes), jetstream.DiscardNew
	_, err = r.js.UpdateStream(t.Context(), info.Config)
	require.NoError(t, err)
	require.ErrorIs(t, run(), ErrFull)
	assert.Equal(t, 1, runs)
}

func TestAStartIsRecordedOnlyIfItsSettingsDiffer(t *testing.T) {
	t.Parallel()
	r := newRecord(t, 0)
	for _, secret := range []string{"", "first-secret", "first-secret", "second-secret", "", ""} {
		s := Settings{}
		s.SetSecret("secret", secret)
		require.NoError(t, r.Started(t.Context(), Startup{Object: client.Object{Type: GlobalWebhook}, Settings: s}))
	}
	var lines []string
	for _, c := range listAll(t, r, operations.Scope{}, Query{}) {
		lines = append(lines, fmt.Sprintf("%s %s", c.Old["secret"], c.New["secret"]))
	}
	assert.Equal(t, []string{`"(hidden)" `, `"(hidden)" "(changed)"`, ` "(hidden)"`}, lines)
}
