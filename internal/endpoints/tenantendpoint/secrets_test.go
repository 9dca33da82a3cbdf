package tenantendpoint

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestSecretsLapseAfterADayAndBelongToOneEndpoint(t *testing.T) {
	t.Parallel()
	ctx, js := t.Context(), testbed.Streams(t, streams.Settings{})
	v, err := vault.New(vault.Config{Key: "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY="})
	require.NoError(t, err)
	s := NewStore(Config{DefaultFormat: format.Standard}, js, endpoint.NewRegistry(js), v, catalogue.New(js))
	created, err := s.Create(ctx, "t", &client.EndpointSpec{URL: new("https://example.com")}, "")
	require.NoError(t, err)
	old, err := s.Secret(ctx, "t", created.ID)
	require.NoError(t, err)

	_, err = s.Rotate(ctx, "t", created.ID, nil)
	require.NoError(t, err)
	_, err = s.registry.Update(ctx, created.ID, func(e *endpoint.Endpoint) error {
		assert.WithinDuration(t, time.Now().Add(24*time.Hour), e.Webhook.PendingUntil, time.Minute)
		e.Webhook.PendingUntil = time.Now()
		return nil
	})
	require.NoError(t, err)
	_, err = s.Activate(ctx, "t", created.ID, "")
	require.ErrorIs(t, err, ErrNothingPending)

	next, err := s.Rotate(ctx, "t", created.ID, nil)
	require.NoError(t, err)
	_, err = s.Activate(ctx, "t", created.ID, "")
	require.NoError(t, err)
	e, err := s.registry.Get(ctx, created.ID)
	require.NoError(t, err)
	secrets, err := Open(v, e)
	require.NoError(t, err)
	signing, until := secrets.Signing(time.Now())
	assert.Equal(t, []string{next, old}, signing)
	assert.WithinDuration(t, time.Now().Add(24*time.Hour), until, time.Minute)
	signing, _ = secrets.Signing(until)
	assert.Equal(t, []string{next}, signing)

	e.ID = "whep_other"
	_, err = Open(v, e)
	require.ErrorContains(t, err, "damaged")
}
