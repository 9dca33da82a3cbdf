package globalwebhook

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
)

func TestOnlyOurOwnIngestAddressesAreRefused(t *testing.T) {
	t.Parallel()
	config := Config{HTTPAddr: ":8080"}
	require.NoError(t, config.PublicURL.EnvDecode("https://hooks.example.com/ledger"))
	for text, own := range map[string]bool{
		"http://127.0.0.1:8080/ingest/blnk":                true,
		"http://LOCALHOST:8080//v1/events/?a=b":            true,
		"http://[::1]:8080/ingest/blnk":                    true,
		"http://0.0.0.0:8080/ingest/blnk":                  true,
		"https://hooks.example.com:443/ledger/ingest/blnk": true,
		"https://hooks.example.com/other/ingest/blnk":      false,
		"http://127.0.0.1:9000/ingest/blnk":                false,
		"http://other.example.com:8080/v1/events":          false,
		"http://127.0.0.1:8080/webhooks":                   false,
	} {
		target, err := outbound.ParseURL(text)
		require.NoError(t, err)
		assert.Equal(t, own, config.isOwnIngest(target), text)
	}
}
