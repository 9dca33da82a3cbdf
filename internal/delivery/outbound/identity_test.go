package outbound

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func mutual(sender, ca *testbed.Issued) Auth {
	return Auth{TLS: client.TLS{Certificate: sender.Certificate, Key: sender.Key, CA: ca.Certificate}}
}

// whoAmI responds with the client certificate's name and the connection's address.
var whoAmI = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	name := "nobody"
	if len(r.TLS.PeerCertificates) > 0 {
		name = r.TLS.PeerCertificates[0].Subject.CommonName
	}
	w.Header().Set("Peer", r.RemoteAddr)
	if r.URL.Path == "/close" {
		w.Header().Set("Connection", "close")
	}
	fmt.Fprint(w, name)
})

func TestConnectionsAndSessionsAreNeverSharedBetweenTLSSettings(t *testing.T) {
	t.Parallel()
	ca, other := testbed.NewAuthority(t, "ca"), testbed.NewAuthority(t, "other")
	senders := map[string]Auth{"a": mutual(ca.Issue("a", nil), ca), "b": mutual(ca.Issue("b", nil), ca), "nobody": trusting(ca)}
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		for _, http2 := range []bool{false, true} {
			server := ca.Issue("receiver", nil).Server(whoAmI, ca)
			server.TLS.ClientAuth, server.TLS.MaxVersion, server.EnableHTTP2 = tls.VerifyClientCertIfGiven, version, http2
			server.StartTLS()
			c, connections := testClient(t, nil), map[string]bool{}
			for i, path := range []string{"/", "/", "/close", "/"} { // the last resumes a session
				for name, auth := range senders {
					response := post(t, c, server.URL+path, auth)
					require.Equal(t, name, string(response.Body), response.Err)
					connections[response.Header.Get("Peer")] = true
				}
				if i == 1 {
					assert.Len(t, connections, len(senders), "equal settings share a connection")
				}
				assert.ErrorContains(t, post(t, c, server.URL, trusting(other)).Err, "unknown authority")
				assert.ErrorContains(t, post(t, c, server.URL, Auth{}).Err, "unknown authority")
			}
		}
	}
}

func TestACertificateErrorSaysWhatToFix(t *testing.T) {
	t.Parallel()
	ca, other := testbed.NewAuthority(t, "ca"), testbed.NewAuthority(t, "other")
	expired, good := testbed.ExpiringIn(-time.Hour), ca.Issue("receiver", nil)
	oldCA := other.Issue("old", expired)
	for _, c := range []struct {
		receiver *testbed.Issued
		auth     Auth
		want     string
	}{
		{receiver: other, auth: trusting(ca), want: "self-signed.* tls.ca.*CA_BUNDLE"},
		{receiver: ca.Issue("middle", nil).Issue("receiver", nil), auth: trusting(ca), want: `"CN=middle".*full chain.*tls.ca`},
		{receiver: ca.Issue("receiver", expired), auth: trusting(ca), want: `receiver's certificate expired on 20.*renew`},
		{receiver: oldCA.Issue("receiver", nil), auth: trusting(oldCA), want: `CA "CN=old" expired on 20`},
		{receiver: ca.Issue("receiver", func(c *x509.Certificate) { c.NotBefore = time.Now().Add(time.Hour) }), auth: trusting(ca), want: "not valid until.*clocks"},
		{receiver: ca.Issue("127.0.0.1", func(c *x509.Certificate) { c.IPAddresses = nil }), auth: trusting(ca), want: "with 127.0.0.1 as a SAN"},
		{
			receiver: ca.Issue("receiver", func(c *x509.Certificate) { c.IPAddresses, c.DNSNames = nil, []string{"bank.test"} }),
			auth:     trusting(ca), want: "is for bank.test, not for 127.0.0.1",
		},
		{receiver: good, auth: trusting(ca), want: "asked for a client certificate.*set tls.certificate and tls.key"},
		{receiver: good, auth: mutual(other.Issue("sender", nil), ca), want: `trusts the issuer "CN=other"`},
		{receiver: good, auth: mutual(ca.Issue("sender", expired), ca), want: "client certificate expired on 20.*replace tls.certificate"},
	} {
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			for _, http2 := range []bool{false, true} {
				server := c.receiver.Server(whoAmI, ca)
				server.TLS.MaxVersion, server.EnableHTTP2 = version, http2
				server.StartTLS()
				assert.Regexp(t, c.want, post(t, testClient(t, nil), server.URL, c.auth).Err, "TLS %x, HTTP/2 %t", version, http2)
			}
		}
	}
	old := good.Server(whoAmI, nil)
	old.TLS.MinVersion, old.TLS.MaxVersion = tls.VersionTLS10, tls.VersionTLS11
	old.StartTLS()
	assert.ErrorContains(t, post(t, testClient(t, nil), old.URL, trusting(ca)).Err, "must allow TLS 1.2")
	plain := strings.Replace(testbed.NewReceiver(t, nil).URL, "http:", "https:", 1)
	assert.ErrorContains(t, post(t, testClient(t, nil), plain, Auth{}).Err, "does not speak TLS")
}

func TestPEMIsReadHoweverItWasPasted(t *testing.T) {
	t.Parallel()
	ca := testbed.NewAuthority(t, "ca")
	middle := ca.Issue("middle", testbed.ExpiringIn(time.Hour))
	sender := middle.Issue("sender", nil)
	server := ca.Server(whoAmI, ca)
	server.StartTLS()
	for _, all := range []string{sender.Certificate + middle.Certificate + sender.Key, sender.Key + ca.Certificate + middle.Certificate + sender.Certificate} {
		for _, text := range []string{
			all, "\uFEFF" + strings.ReplaceAll(all, "\n", "\r\n"), strings.ReplaceAll(all, "\n", "\n    "), strings.ReplaceAll(all, "\n", `\n`),
			"Bag Attributes\n" + strings.ReplaceAll(all, "-----\n-----", "----------"),
		} {
			auth := Auth{TLS: client.TLS{Certificate: text, Key: text, CA: ca.Certificate}}
			response := post(t, testClient(t, nil), server.URL, auth)
			assert.Equal(t, "sender", string(response.Body), response.Err)
			info, _ := requestTo(t, server.URL, auth).Credentials.Info()
			assert.Equal(t, []any{"CN=sender", "CN=middle", middle.Pair.Leaf.NotAfter}, []any{info.Subject, info.Issuer, info.FirstExpiry()})
		}
	}
}

func TestBadSettingsAreRefusedByTheNameOfTheField(t *testing.T) {
	t.Parallel()
	ca := testbed.NewAuthority(t, "ca")
	good, old := ca.Issue("sender", nil), ca.Issue("sender", testbed.ExpiringIn(-time.Hour))
	grant := func(change func(*client.OAuth2)) Auth {
		settings := client.OAuth2{TokenURL: "https://login.example/token", ClientID: "id", ClientSecret: "the-secret"}
		change(&settings)
		return Auth{OAuth2: settings}
	}
	pair := func(certificate, key string) Auth { return Auth{TLS: client.TLS{Certificate: certificate, Key: key}} }
	for want, auth := range map[string]Auth{
		"tls.key: does not match the certificate": pair(good.Certificate, old.Key),
		"tls.key: is required":                    pair(good.Certificate, ""),
		"tls.key: has no private key":             pair(good.Certificate, good.Certificate),
		"tls.key: has a passphrase":               pair(good.Certificate, strings.ReplaceAll(good.Key, "PRIVATE", "ENCRYPTED PRIVATE")),
		"tls.key: is damaged":                     pair(good.Certificate, strings.ReplaceAll(good.Certificate, "CERTIFICATE", "PRIVATE KEY")),
		"tls.certificate: is required":            pair("", good.Key),
		"tls.certificate: has no certificate":     pair(good.Key, good.Certificate),
		"tls.certificate: is not PEM":             pair("/etc/client.pem", good.Key),
		"tls.certificate: cannot read":            pair(strings.ReplaceAll(good.Key, "PRIVATE KEY", "CERTIFICATE"), good.Key),
		"tls.certificate: expired on":             pair(old.Certificate, old.Key),
		"tls.ca: expired on":                      trusting(old),
		"tls.ca: has a PEM block that is damaged": {TLS: client.TLS{CA: good.Certificate[:200] + "\n" + ca.Certificate}},
		"tls.ca: is larger than 32 KiB":           {TLS: client.TLS{CA: strings.Repeat(ca.Certificate, 100)}},
		"oauth2.token_url: is required":           grant(func(o *client.OAuth2) { o.TokenURL = "" }),
		"oauth2.token_url: must start with":       grant(func(o *client.OAuth2) { o.TokenURL = "http://login.example" }),
		"oauth2.token_url: must not contain":      grant(func(o *client.OAuth2) { o.TokenURL = "https://id:the-secret@login.example" }),
		"oauth2.token_url: 127.0.0.1 is a":        grant(func(o *client.OAuth2) { o.TokenURL = "https://127.0.0.1" }),
		"oauth2.client_id: is required":           grant(func(o *client.OAuth2) { o.ClientID = "" }),
		"oauth2.client_secret: is required":       grant(func(o *client.OAuth2) { o.ClientSecret = "" }),
		"oauth2.client_secret: has a line break":  grant(func(o *client.OAuth2) { o.ClientSecret += "\n" }),
		"oauth2.scopes: is larger":                grant(func(o *client.OAuth2) { o.Scopes = make([]string, 5000) }),
	} {
		err := auth.Check(&auth.TLS, &Guard{})
		if assert.ErrorContains(t, err, want) {
			assert.NotRegexp(t, "the-secret|MIG", err.Error())
		}
	}
	assert.NoError(t, pair(old.Certificate, old.Key).Check(nil, nil), "a stored certificate that has expired does not prevent other changes")
	assert.NoError(t, Auth{TLS: client.TLS{CA: old.Certificate + ca.Certificate}}.Check(&client.TLS{}, nil))
}

func TestACacheDropsWhatIsUnusedOrLeastRecentlyUsed(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		dropped := make(chan string, 3)
		c := cache[string, string]{limit: 2, maxIdle: time.Minute, dropped: func(value string) { dropped <- value }}
		began := time.Now()
		for _, key := range []string{"a", "b", "a", "c"} {
			assert.Equal(t, key, c.get(key, func() string { return key }))
			time.Sleep(time.Second)
		}
		assert.Equal(t, []string{"b", "a", "c"}, []string{<-dropped, <-dropped, <-dropped})
		assert.Equal(t, 63*time.Second, time.Since(began))
		assert.Empty(t, c.get("a", nil))
	})
}
