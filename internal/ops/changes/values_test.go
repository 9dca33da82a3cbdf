package changes

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestAURLKeepsItsPlaceAndLosesItsSecrets(t *testing.T) {
	t.Parallel()
	for address, want := range map[string]string{
		"https://acme.example/hooks/v2/payout-events":        "https://acme.example/hooks/v2/payout-events",
		"https://user:pass@acme.example:8443/in":             "https://(hidden)@acme.example:8443/in",
		"https://token@acme.example":                         "https://(hidden)@acme.example",
		"https://acme.example/in?code=abc&abc&YWJj==#secret": "https://acme.example/in?code=(hidden)&(hidden)&(hidden)#(hidden)",
		"https://acme.example/bot12345:AAbbCC/send":          "https://acme.example/(hidden)/send",
		"https://acme.example/in;session=abc":                "https://acme.example/(hidden)",
		"not a URL, user:pass":                               "(hidden)",
	} {
		assert.Equal(t, want, redactURL(address))
	}
}

func TestAChangedTokenIsReportedAndNeverShown(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		place := rapid.SampledFrom([]string{"https://u:%s@a.example/", "https://a.example/%s/in", "https://a.example/?t=%s", "https://a.example/?%s", "https://a.example/#%s"})
		form, token := place.Draw(t, "form"), rapid.StringMatching(`[A-Za-z0-9]{16,40}`).Draw(t, "token")
		before, after := Settings{}, Settings{}
		before.SetURL("url", fmt.Sprintf(form, token))
		after.SetURL("url", fmt.Sprintf(form, token+"x"))
		was, now := compare(before, after)
		assert.NotContains(t, string(was["url"])+string(now["url"]), token)
		assert.Contains(t, string(now["url"]), changed)
	})
}

func TestAForwardedAddressIsBelievedOnlyFromATrustedProxy(t *testing.T) {
	t.Parallel()
	var proxies Proxies
	require.NoError(t, proxies.EnvDecode("10.0.0.0/8, ::1"))
	for _, c := range []struct {
		peer      string
		forwarded []string
		want      string
	}{
		{peer: "192.0.2.1:1", forwarded: []string{"198.51.100.1"}, want: "192.0.2.1"},
		{peer: "10.0.0.1:1", want: "10.0.0.1"},
		{peer: "10.0.0.1:1", forwarded: []string{"203.0.113.9, 198.51.100.1, 10.0.0.2"}, want: "198.51.100.1"},
		{peer: "[::1]:1", forwarded: []string{"203.0.113.9", "[2001:db8::1]:443"}, want: "2001:db8::1"},
		{peer: "[::ffff:10.0.0.1]:1", forwarded: []string{"203.0.113.9, <b>"}, want: "10.0.0.1"},
	} {
		assert.Equal(t, c.want, proxies.caller(&http.Request{RemoteAddr: c.peer, Header: http.Header{"X-Forwarded-For": c.forwarded}}))
	}
	require.ErrorContains(t, proxies.EnvDecode("proxy.internal"), "proxy.internal")
}
