package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func sequencesOf(requests []testbed.Request) (sequences []uint64) {
	for _, r := range requests {
		sequences = append(sequences, r.Sequence())
	}
	return sequences
}

func TestOrderingAPausedEndpointOrdersWhatItHadFetched(t *testing.T) {
	t.Parallel()
	for name, patches := range map[string][]string{
		"before it resumes": {`{"ordered":true,"rate_limit":0}`, `{"active":true}`},
		"as it resumes":     {`{"ordered":true,"rate_limit":0,"active":true}`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var inFlight peak
			receiver := testbed.NewReceiver(t, inFlight.around(respondAfter(20*time.Millisecond)))
			a := serve(t, nil)
			id := a.createEndpoint("acme", receiver.URL, `,"rate_limit":0.01,"timeout":10`)
			a.flood("acme", "a.b", "x", 20)
			a.waitForState(id, attempt.Delivered, 1)
			for _, patch := range append([]string{`{"active":false}`}, patches...) {
				a.patch("acme", id, patch)
			}
			assert.True(t, slices.IsSorted(sequencesOf(receiver.Wait(20))))
			assert.EqualValues(t, 1, inFlight.most.Load())
			requireOnceEach(t, receiver, 20)
		})
	}
}

func TestOrderingRepeatsNoRequestThatAnotherReplicaHasUnderWay(t *testing.T) {
	t.Parallel()
	resumed := make(chan struct{})
	receiver := testbed.NewReceiver(t, func(http.ResponseWriter, testbed.Request) { <-resumed })
	settings := env{"NATS_URL": testbed.StartNATS(t).URL}
	a, other := serve(t, settings), newApp(t, settings)
	id := a.createEndpoint("acme", receiver.URL, `,"timeout":20`)
	a.flood("acme", "a.b", "x", 3)
	receiver.Wait(3)
	other.start()
	for _, patch := range []string{`{"active":false}`, `{"ordered":true}`, `{"active":true}`} {
		a.patch("acme", id, patch)
	}
	time.Sleep(time.Second) // in which the other replica could start
	close(resumed)
	a.flood("acme", "a.b", "last", 1)
	receiver.WaitFor("last")
	requireOnceEach(t, receiver, 4)
}

func TestTheScheduleBoundsEventsFetchedBeforeOrdering(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, refusing("bad", http.StatusInternalServerError))
	a := serve(t, nil)
	id := a.createEndpoint("acme", receiver.URL, `,"rate_limit":0.01,"retry_schedule":["1s","1s"]`)
	a.flood("acme", "a.b", "good", 1)
	a.flood("acme", "a.b", "bad", 5)
	a.waitForState(id, attempt.Delivered, 1)
	a.patch("acme", id, `{"ordered":true,"rate_limit":0}`) // which must also end the wait of 100 seconds
	a.waitForState(id, attempt.Failed, 5)
	assert.Equal(t, 1+5*3, receiver.Count())
}

func TestResumingSendsAnOrderedEndpointsWaitingEvent(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, failFirstAttempt)
	a := serve(t, nil)
	id := a.createEndpoint("acme", receiver.URL, `,"ordered":true,"retry_schedule":["1h"]`)
	a.emitFor("acme", "a.b", "1")
	a.waitForState(id, attempt.Waiting, 1)
	a.patch("acme", id, `{"active":false}`)
	a.patch("acme", id, `{"active":true}`)
	assert.Equal(t, 2, a.waitForState(id, attempt.Delivered, 1)[0].Number)
}

func TestATenantsTestEventsInFlightAreBounded(t *testing.T) {
	t.Parallel()
	var inFlight peak
	slow, other := testbed.NewReceiver(t, inFlight.around(respondAfter(3*time.Second))), testbed.NewReceiver(t, nil)
	a := serve(t, nil)
	id, otherID := a.createEndpoint("acme", slow.URL, ""), a.createEndpoint("other", other.URL, "")
	var tests sync.WaitGroup
	for range 20 {
		tests.Go(func() { a.call(http.MethodPost, endpointsOf("acme")+"/"+id+"/test", "") })
	}
	slow.Wait(4)
	a.mustCall(http.MethodPost, endpointsOf("other")+"/"+otherID+"/test", "")
	tests.Wait()
	assert.EqualValues(t, 4, inFlight.most.Load())
}

func TestAReplayFollowsAChangeOfOrdering(t *testing.T) {
	t.Parallel()
	t.Run("on", func(t *testing.T) {
		t.Parallel()
		var inFlight peak
		receiver, a := testbed.NewReceiver(t, inFlight.around(respondAfter(20*time.Millisecond))), serve(t, nil)
		a.flood("acme", "a.b", "x", 20)
		id := a.createEndpoint("acme", receiver.URL, `,"rate_limit":0.01,"timeout":10`)
		a.replay(id, "--from-seq", "1", "--detach")
		a.waitForState(id, attempt.Delivered, 1)
		a.patch("acme", id, `{"active":false}`)
		a.patch("acme", id, `{"ordered":true,"rate_limit":0,"active":true}`)
		assert.True(t, slices.IsSorted(sequencesOf(receiver.Wait(20))))
		assert.EqualValues(t, 1, inFlight.most.Load())
		requireOnceEach(t, receiver, 20)
	})
	t.Run("off", func(t *testing.T) {
		t.Parallel()
		receiver, a := testbed.NewReceiver(t, refusing("bad", http.StatusBadRequest)), serve(t, nil)
		a.flood("acme", "a.b", "bad", 1)
		a.flood("acme", "a.b", "good", 5)
		id := a.createEndpoint("acme", receiver.URL, `,"ordered":true,"retry_schedule":["1h"]`)
		a.replay(id, "--from-seq", "1", "--detach")
		a.waitForState(id, attempt.Waiting, 1)
		a.patch("acme", id, `{"ordered":false}`)
		a.waitForState(id, attempt.Delivered, 5)
		assert.Len(t, receiver.With("bad"), 1)
	})
}

func TestAnOldURLsAnswerDoesNotDisableTheNewOne(t *testing.T) {
	t.Parallel()
	moved := make(chan struct{})
	old := testbed.NewReceiver(t, func(w http.ResponseWriter, _ testbed.Request) {
		<-moved
		w.WriteHeader(http.StatusGone)
	})
	a := serve(t, nil)
	id := a.createEndpoint("acme", old.URL, "")
	a.flood("acme", "a.b", "x", 1)
	old.Wait(1)
	a.patch("acme", id, fmt.Sprintf(`{"url":%q}`, testbed.NewReceiver(t, nil).URL))
	close(moved)
	a.waitForState(id, attempt.Delivered, 1)
	assert.Equal(t, "active", a.endpoint("acme", id).State)
}

func TestAPositionBehindAnotherReplicasWorkRepeatsNoneOfIt(t *testing.T) {
	t.Parallel()
	paused := make(chan struct{})
	receiver := testbed.NewReceiver(t, func(_ http.ResponseWriter, r testbed.Request) {
		if r.Sequence() == 1 {
			<-paused
		}
	})
	settings := env{"NATS_URL": testbed.StartNATS(t).URL, "CONCURRENCY": "1"}
	a, other := serve(t, settings), newApp(t, settings)
	const events = 100
	id := a.createEndpoint("acme", receiver.URL, `,"timeout":60`)
	a.flood("acme", "a.b", "x", events)
	receiver.Wait(1)
	// The other replica delivers events beyond the few that this one has fetched.
	other.start()
	receiver.Wait(events / 2)
	other.stop()
	a.patch("acme", id, `{"active":false}`)
	close(paused)
	a.patch("acme", id, `{"ordered":true,"rate_limit":0.1,"timeout":10,"active":true}`)
	positions := store.NewBucket[endpoint.Position](a.nats(), streams.Positions)
	testbed.Within(t, 3*time.Minute, "a stored position", func() bool {
		position, _, _ := positions.Get(t.Context(), id)
		return position.Floor > 1
	})
	a.stop()
	a.start().patch("acme", id, `{"rate_limit":0}`)
	a.flood("acme", "a.b", "last", 1)
	receiver.WaitFor("last")
	requireOnceEach(t, receiver, events+1)
}
