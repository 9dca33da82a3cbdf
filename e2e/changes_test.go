package e2e

import (
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/ledgerhook/ledgerhook/internal/attempt"
	"github.com/ledgerhook/ledgerhook/internal/testbed"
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
			receiver := testbed.NewReceiver(t, inFlight.around(answerAfter(20*time.Millisecond)))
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
	slow, other := testbed.NewReceiver(t, inFlight.around(answerAfter(3*time.Second))), testbed.NewReceiver(t, nil)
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
