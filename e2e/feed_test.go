package e2e

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
	"github.com/ledgerhook/ledgerhook/streams"
)

// createPull adds a pull endpoint to the tenant acme.
func (a *app) createPull(flags ...string) string {
	a.t.Helper()
	return printed[client.CreatedEndpoint](a, append([]string{"endpoints", "create", "--tenant", "acme", "--mode", "pull"}, flags...)...).ID
}

// feed returns the sequences of one page of an endpoint of acme.
func (a *app) feed(id, query string) (sequences []uint64) {
	a.t.Helper()
	for _, e := range get[client.FeedPage](a, endpointsOf("acme")+"/"+id+"/events?"+query).Data {
		sequences = append(sequences, e.Sequence)
	}
	return sequences
}

func (a *app) ack(id string, sequence int) response {
	return a.call(http.MethodPost, endpointsOf("acme")+"/"+id+"/ack", fmt.Sprintf(`{"sequence":%d}`, sequence))
}

func assertGone(t *testing.T, r response, code string, resumeAfter int) {
	t.Helper()
	assert.Equal(t, http.StatusGone, r.status, r.body)
	assert.Contains(t, r.body, fmt.Sprintf(`"code":%q,"resume_after":%d`, code, resumeAfter))
}

func TestAPullEndpointsAcksAreDeliveriesAndNothingIsSentToIt(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"AUDIT_INTERVAL": "100ms"})
	id := a.createPull()
	path := endpointsOf("acme") + "/" + id
	const data = `{"b": 1.10,"a":"<\u00e9>", "n":1234567890123456789012345,"transaction_id":"=1+1"}`
	_, err := a.nats().Publish(t.Context(), streams.EventSubject("acme", "a.b"), []byte(`{"specversion":"1.0","source":"s","id":"1","type":"a.b","data":`+data+`}`))
	require.NoError(t, err)
	a.emitFor("acme", "a.b", "2")

	page, err := a.goClient("acme", apiKey).Feed(t.Context(), id, client.FeedQuery{Limit: 1})
	require.NoError(t, err)
	require.Equal(t, data, string(page.Data[0].Data))
	assert.Equal(t, 2, a.status().Endpoints[0].Backlog)
	assert.EqualValues(t, 1, printed[client.Ack](a, "endpoints", "ack", id, "1", "--tenant", "acme").Sequence)
	assert.Equal(t, 1, a.status().Endpoints[0].Backlog)
	assert.Equal(t, figures{2, 1, 1}, a.audit(id))
	assert.Contains(t, a.run("", "trace", page.Data[0].ID).stdout, "read from the feed, and acked")
	assert.Contains(t, a.run("", "export").stdout, ",1,'=1+1,acme,")

	for route, body := range map[string]string{
		path + "/test": "", "/v1/endpoints/" + id + "/retry-now": "", "/v1/endpoints/" + id + "/deliveries/1/retry": "", "/v1/endpoints/" + id + "/deliveries/2/skip": "",
		"/v1/deliveries/retry": `{"endpoint_id":"` + id + `"}`, "/v1/replays": `{"from_seq":1,"endpoint_id":"` + id + `"}`,
	} {
		r := a.call(http.MethodPost, route, body)
		assert.Equal(t, http.StatusConflict, r.status, route)
		assert.Contains(t, r.body, "pull endpoint", route)
	}
	for query, name := range map[string]string{
		"events?after=x": "after", "events?after=-1": "after", "events?after=3": "after", "events?limit=0": "limit", "events?limit=1001": "limit",
		"events?wait=61": "wait", "events?wait=NaN": "wait", "statement?from_seq=3": "from_seq", "statement?from_seq=2&to_seq=1": "to_seq", "statement?since=soon": "since",
	} {
		r := a.call(http.MethodGet, path+"/"+query, "")
		assert.Equal(t, http.StatusBadRequest, r.status, query)
		assert.Contains(t, r.body, `"field":"`+name+`"`, query)
	}
	for body, name := range map[string]string{`{"mode":"x"}`: "mode", `{"mode":"push"}`: "url", `{"url":"https://example.com"}`: "url"} {
		assert.Contains(t, a.call(http.MethodPatch, path, body).body, `"field":"`+name+`"`, body)
	}
	for _, body := range []string{`{}`, `{"sequence":3}`, `{"sequence":-1}`, `{"sequence":1.5}`} {
		assert.Contains(t, a.call(http.MethodPost, path+"/ack", body).body, `"field":"sequence"`, body)
	}

	v := a.visit(t, a.link("acme", apiKey, false))
	assert.Contains(t, v.get("/endpoints/"+id).body, `<span id="acked">1</span>`)
	assert.Contains(t, v.get("/deliveries/"+id+"/1").body, "acked")
	assert.Contains(t, v.get("/deliveries.csv?outcome=delivered").body, ",1,'=1+1,acme,")
	assert.Contains(t, v.get("/endpoints/"+id+"/statement").body, printed[client.Statement](a, "endpoints", "statement", id, "--tenant", "acme").Digest)
	assert.Len(t, a.attempts(id), 1)
	assert.Zero(t, a.status().Audit.Resent)
}

func TestAChangeOfModeLosesNothingAndSendsNothingThatWasAcked(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, nil), serve(t, env{"RETRY_SCHEDULE": "1h"})
	id := a.createEndpoint("acme", receiver.URL, "")
	a.emitFor("acme", "a.b", "1")
	a.waitForState(id, attempt.Delivered, 1)
	assert.Equal(t, http.StatusConflict, a.ack(id, 1).status)
	receiver.SetResponder(testbed.Status(500))
	a.emitFor("acme", "a.b", "2")
	a.emitFor("acme", "a.b", "3")
	a.waitForState(id, attempt.Waiting, 2)
	a.waitUntilIdle(id)

	a.patch("acme", id, `{"mode":"pull"}`)
	a.emitFor("acme", "a.b", "4")
	assert.Equal(t, []uint64{2, 3, 4}, a.feed(id, ""))
	require.Equal(t, http.StatusOK, a.ack(id, 2).status)
	assert.Equal(t, figures{4, 2, 2}, a.audit(id))
	require.Equal(t, 3, receiver.Count())

	receiver.SetResponder(nil)
	a.patch("acme", id, fmt.Sprintf(`{"mode":"push","url":%q}`, receiver.URL))
	a.mustCall(http.MethodPost, "/v1/endpoints/"+id+"/retry-now", "")
	a.waitForState(id, attempt.Delivered, 4)
	testbed.Eventually(t, "the retries to end", func() bool { return a.status().Endpoints[0].Manual == 0 })
	assert.Equal(t, 5, receiver.Count(), "only 3 and 4 are sent")
	assert.Equal(t, figures{4, 4}, a.audit(id))

	lines := strings.Join(slices.Sorted(maps.Keys(receiver.ByID())), "\n") + "\n"
	statement, err := a.goClient("acme", apiKey).Statement(t.Context(), id, client.StatementQuery{Since: time.Now().Add(-time.Hour)})
	require.NoError(t, err)
	assert.Equal(t, client.Statement{FromSeq: 1, ToSeq: 4, Count: 4, Digest: fmt.Sprintf("%x", sha256.Sum256([]byte(lines)))}, statement)
}

func TestARestoreKeepsTheAcksAndRefusesALaterCursor(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	id := a.createPull()
	a.flood("acme", "a.b", "old", 3)
	require.Equal(t, http.StatusOK, a.ack(id, 2).status)

	b := newApp(t, nil).restoreFrom(a.takeBackup()).start()
	b.flood("acme", "a.b", "new", 3)
	assertGone(t, b.call(http.MethodGet, endpointsOf("acme")+"/"+id+"/events?after=5", ""), client.CodeLogRewound, 3)
	assertGone(t, b.ack(id, 5), client.CodeLogRewound, 3)
	assert.Equal(t, figures{6, 2, 4}, b.audit(id))
	assert.Equal(t, []uint64{3, 4, 5, 6}, b.feed(id, ""))
	assert.Equal(t, http.StatusOK, b.ack(id, 6).status)
}

func TestAFeedNamesWhatTheLogHasLost(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	id := a.createPull()
	path := endpointsOf("acme") + "/" + id
	a.flood("acme", "a.b", "first", 1)
	a.flood("acme", "a.b", "TARGET", 1)
	a.flood("acme", "a.b", "later", 1)
	a.stop()
	a.spoil(streams.Log, "TARGET", blank)
	restore := a.backUpLog()
	a.start()
	assert.Equal(t, []uint64{1}, a.feed(id, ""))
	assertGone(t, a.call(http.MethodGet, path+"/events?after=1", ""), client.CodeEventsLost, 2)
	assertGone(t, a.call(http.MethodGet, path+"/statement", ""), client.CodeEventsLost, 2)
	assert.Equal(t, []uint64{3}, a.feed(id, "after=2"))

	a.flood("acme", "a.b", "lost", 2)
	require.Equal(t, http.StatusOK, a.ack(id, 5).status)
	a.stop()
	restore()
	a.start().flood("acme", "a.b", "new", 3)
	assertGone(t, a.call(http.MethodGet, path+"/events?after=5", ""), client.CodeLogRewound, 3)
	assert.Equal(t, []uint64{4, 5, 6}, a.feed(id, ""), "the ack was of the events that are gone")
}

func TestListenForwardsSignedEventsInOrderAcrossRestarts(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, testbed.Status(500)), serve(t, nil)
	id := a.createPull("--format", "cloudevents", "--signing", "ed25519")
	listen := func() *child {
		return spawn(t, checkedBinary, a.env, "", "listen", "--forward", receiver.URL, "--tenant", "acme", "--endpoint", id)
	}
	first := listen()
	a.emitFor("acme", "a.b", "1")
	a.emitFor("acme", "a.b", "2")
	receiver.Wait(2)
	first.kill()
	assert.Len(t, receiver.ByID(), 1, "the second event waits for the first")
	assert.Equal(t, figures{2, 0, 2}, a.audit(id))

	receiver.SetResponder(nil)
	listen()
	a.waitForState(id, attempt.Delivered, 2)
	a.stop()
	a.start().emitFor("acme", "a.b", "3")
	a.waitForState(id, attempt.Delivered, 3)
	verifier, err := signature.NewVerifier(signature.Standard, a.secret("acme", id))
	require.NoError(t, err)
	requests := receiver.Requests()
	for i, r := range requests[len(requests)-3:] {
		assert.EqualValues(t, i+1, r.Sequence())
		assert.Contains(t, r.Body, `"specversion"`)
		assert.NoError(t, verifier.Verify(r.Header, []byte(r.Body)))
	}
}

func TestEventsThatRetentionRemovesBeforeTheirAckAreExpired(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"RETENTION": "4s"})
	id := a.createPull()
	a.flood("acme", "a.b", "old", 3)
	require.Equal(t, http.StatusOK, a.ack(id, 1).status)
	a.waitForState(id, attempt.Expired, 2)
	assertGone(t, a.call(http.MethodGet, endpointsOf("acme")+"/"+id+"/events?after=1", ""), client.CodeEventsExpired, 3)
	page := get[client.FeedPage](a, endpointsOf("acme")+"/"+id+"/events")
	assert.Equal(t, client.FeedPage{Data: []client.FeedEvent{}, Next: 3, ExpiredThrough: 3}, page)
	require.Equal(t, http.StatusOK, a.ack(id, 3).status)
	assert.Equal(t, figures{3, 1, 0, 0, 2}, a.audit(id))
}
