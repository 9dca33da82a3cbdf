package e2e

import (
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func sequencesOf(requests []testbed.Request) (sequences []uint64) {
	for _, r := range requests {
		sequences = append(sequences, r.Sequence())
	}
	return sequences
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
