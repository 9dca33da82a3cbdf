package endpoint_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestTheFiltersOfAConsumerThatHasLostItsFolderCanStillBeChanged(t *testing.T) {
	t.Parallel()
	server := testbed.StartNATS(t)
	ctx, js := t.Context(), testbed.Connect(t, server.URL)
	_, err := streams.Ensure(ctx, js, streams.Settings{})
	require.NoError(t, err)
	publish := func(eventType string) {
		_, err := js.Publish(ctx, streams.EventSubject("acme", eventType), nil)
		require.NoError(t, err)
	}
	registry := endpoint.NewRegistry(js).WithoutLease()
	first := endpoint.Subscription{Events: endpoint.Patterns{"a"}, Active: true}
	require.NoError(t, registry.Create(ctx, &endpoint.Endpoint{ID: "e", Kind: endpoint.Webhook, Tenant: "acme"}, endpoint.Creation{Subscription: first}))
	publish("a")
	require.Equal(t, []uint64{1}, drain(ctx, t, js, registry, "e"))
	publish("a")
	publish("b")

	folder := filepath.Join(server.Options.StoreDir, "jetstream", "$G", "streams", streams.Log, "obs", streams.LiveConsumerName("e"))
	require.DirExists(t, folder)
	testbed.Eventually(t, "the folder to be removed", func() bool { return os.RemoveAll(folder) == nil })
	require.NoError(t, subscribe(ctx, registry, "e", endpoint.Subscription{Events: endpoint.Patterns{"b"}, Active: true}))
	publish("a")
	publish("b")
	assert.Equal(t, []uint64{2, 5}, drain(ctx, t, js, registry, "e"))
}
