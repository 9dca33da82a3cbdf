package delivery

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func TestACertificateIsWarnedOfDailyFrom30DaysBeforeItExpires(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	var log strings.Builder
	w := &expiryWatcher{kind: endpoint.Hook, log: slog.New(slog.NewTextHandler(&log, nil))}
	expiry := time.Date(2027, 3, 1, 12, 0, 0, 0, time.UTC)
	info := &client.TLSInfo{Expires: expiry, CAExpires: expiry.Add(400 * day)}
	endpoints := map[string]*endpoint.Endpoint{
		"hook":  {ID: "hook", Kind: endpoint.Hook, Auth: endpoint.Auth{TLS: info}},
		"plain": {ID: "plain", Kind: endpoint.Hook},
		"other": {ID: "other", Kind: endpoint.Webhook, Auth: endpoint.Auth{TLS: &client.TLSInfo{Expires: expiry.Add(-99 * day)}}},
	}
	at := func(offset time.Duration) string {
		log.Reset()
		w.check(endpoints, expiry.Add(offset))
		return log.String()
	}
	assert.Empty(t, at(-31*day))
	assert.Equal(t, expiry, *w.first.Load())
	assert.Contains(t, at(-30*day), `endpoint=hook tenant="" problem="the client certificate expires on 2027-03-01 at 12:00 UTC"`)
	assert.Empty(t, at(-29*day-time.Minute))
	assert.NotEmpty(t, at(-time.Minute))
	assert.Contains(t, at(time.Minute), "the client certificate expired on")
	info.Expires = expiry.Add(800 * day)
	assert.Empty(t, at(day))
	assert.Contains(t, at(399*day), "the CA certificate expires on")
}
