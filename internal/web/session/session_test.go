package session

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/internal/web/apikey"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestOfManyWhoOpenALinkAtOnceOneGetsASession(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	s := NewStore(js, apikey.NewStore(js), "master")
	link, err := s.Link(t.Context(), Grant{Tenant: "acme"})
	require.NoError(t, err)
	assert.WithinDuration(t, time.Now().Add(15*time.Minute), link.Expires, time.Minute)
	var opened atomic.Int32
	var all sync.WaitGroup
	for range 20 {
		all.Go(func() {
			if _, err := s.Open(t.Context(), link.Text); err == nil {
				opened.Add(1)
			} else {
				assert.ErrorIs(t, err, ErrEnded)
			}
		})
	}
	all.Wait()
	assert.EqualValues(t, 1, opened.Load())
}

func TestATokenWorksOnlyForItsPurposeTimeAndMasterKey(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	s, rekeyed := NewStore(js, apikey.NewStore(js), "master"), NewStore(js, apikey.NewStore(js), "another")
	issue := func(purpose string, life time.Duration) string {
		token, err := s.issue(t.Context(), purpose, Grant{Tenant: "acme"}, life)
		require.NoError(t, err)
		return token.Text
	}
	for _, token := range []string{issue(forLink, -time.Second), issue(forSession, time.Hour), ""} {
		_, err := s.Open(t.Context(), token)
		require.ErrorIs(t, err, ErrEnded)
	}
	for _, token := range []string{issue(forSession, -time.Second), issue(forLink, time.Hour), ""} {
		_, err := s.Resume(t.Context(), token)
		require.ErrorIs(t, err, ErrEnded)
	}
	token := issue(forSession, time.Hour)
	_, err := s.Resume(t.Context(), token)
	require.NoError(t, err)
	_, err = rekeyed.Resume(t.Context(), token)
	require.ErrorIs(t, err, ErrEnded)
}
