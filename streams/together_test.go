package streams_test

import (
	"context"
	"sync"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A laggingLog cannot read the event log at first, like a node of a cluster that is still creating it.
type laggingLog struct {
	jetstream.JetStream
	misses int
}

func (l *laggingLog) Stream(ctx context.Context, name string) (jetstream.Stream, error) {
	if name == streams.Log && l.misses > 0 {
		l.misses--
		return nil, jetstream.ErrStreamNotFound
	}
	return l.JetStream.Stream(ctx, name)
}

func TestALogThatAnotherProcessIsCreatingIsNeitherCountedTwiceNorTakenForLost(t *testing.T) {
	t.Parallel()
	settings := streams.Settings{MaxBytes: 700 << 20}
	for name, c := range map[string]struct {
		account, server string
		created         int
	}{
		"the account's room": {account: "max_file: 1GB", created: 1},
		"the server's room":  {server: "max_file_store: 1GB", created: 1},
		"a later stream":     {created: 2},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			js := testbed.Connect(t, testbed.StartNATSWith(t, testbed.Account(c.account), c.server).URL)
			plan, err := streams.NewPlan(t.Context(), js, settings)
			require.NoError(t, err)
			require.NoError(t, plan[:c.created].Apply(t.Context(), js, false))

			_, err = streams.Ensure(t.Context(), &laggingLog{JetStream: js, misses: 3}, settings)
			require.NoError(t, err)
			requireSettled(t, js, settings)
		})
	}
}

func TestManyProcessesMayCreateALogThatTakesMostOfTheRoom(t *testing.T) {
	t.Parallel()
	url := testbed.StartNATSWith(t, testbed.Account("max_file: 1GB"), "max_file_store: 1GB").URL
	var replicas sync.WaitGroup
	for range 12 {
		js := testbed.Connect(t, url)
		replicas.Go(func() {
			_, err := streams.Ensure(t.Context(), js, streams.Settings{MaxBytes: 700 << 20})
			assert.NoError(t, err)
		})
	}
	replicas.Wait()
}
