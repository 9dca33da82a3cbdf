package outbound

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/oauth2"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const clientSecret = "s3cret/+ &value"

func grantAt(tokenURL string) Auth {
	return Auth{OAuth2: client.OAuth2{TokenURL: tokenURL, ClientID: "ledger", ClientSecret: clientSecret}}
}

// newIssuer gives out token-1, token-2 and so on.
func newIssuer(t *testing.T) *testbed.Receiver {
	t.Helper()
	var issued atomic.Int64
	return testbed.NewReceiver(t, func(w http.ResponseWriter, _ testbed.Request) {
		fmt.Fprintf(w, `{"access_token":"token-%d","token_type":"bearer","expires_in":3600}`, issued.Add(1))
	})
}

func echoToken(w http.ResponseWriter, r testbed.Request) {
	fmt.Fprint(w, r.Header.Get("Authorization"))
}

func TestATokenIsFetchedOnceAndOnceMoreAfterA401(t *testing.T) {
	t.Parallel()
	issuer, receiver, c := newIssuer(t), testbed.NewReceiver(t, echoToken), testClient(t, nil)
	auth := grantAt(issuer.URL)
	auth.OAuth2.Scopes, auth.OAuth2.Audience = []string{"a", "b"}, "bank"
	burst := func(want string) {
		var sending sync.WaitGroup
		for range 20 {
			sending.Go(func() { assert.Equal(t, want, string(post(t, c, receiver.URL, auth).Body)) })
		}
		sending.Wait()
	}
	burst("Bearer token-1")
	require.Equal(t, 1, issuer.Count())
	assert.Equal(t, "audience=bank&grant_type=client_credentials&scope=a+b", issuer.Requests()[0].Body)
	id, secret, _ := (&http.Request{Header: issuer.Requests()[0].Header}).BasicAuth()
	assert.Equal(t, []string{"ledger", url.QueryEscape(clientSecret)}, []string{id, secret})

	receiver.SetResponder(func(w http.ResponseWriter, r testbed.Request) {
		if r.Header.Get("Authorization") == "Bearer token-1" {
			w.WriteHeader(http.StatusUnauthorized)
		}
		echoToken(w, r)
	})
	burst("Bearer token-2")
	assert.Equal(t, 2, issuer.Count())

	receiver.SetResponder(testbed.Status(http.StatusUnauthorized))
	before := receiver.Count()
	response := post(t, c, receiver.URL, auth)
	assert.Equal(t, []any{401, []string{"token-2", "token-3"}, before + 2}, []any{response.Status, response.Tokens, receiver.Count()})

	issuer.SetResponder(testbed.Status(http.StatusInternalServerError))
	assert.EqualError(t, post(t, c, receiver.URL, auth).Err,
		"the receiver responded 401, and Ledgerhook cannot get an OAuth2 token: the token URL responded 500")
}

func TestDifferentCredentialsNeverShareAToken(t *testing.T) {
	t.Parallel()
	issuer, receiver, c := newIssuer(t), testbed.NewReceiver(t, echoToken), testClient(t, nil)
	ca := testbed.NewAuthority(t, "ca")
	withCertificate := mutual(ca.Issue("sender", nil), ca).TLS
	for range 2 {
		for i, change := range []func(*Auth){
			func(*Auth) {},
			func(a *Auth) { a.OAuth2.TokenURL += "/other" },
			func(a *Auth) { a.OAuth2.ClientID += "s" },
			func(a *Auth) { a.OAuth2.ClientSecret = "s" + clientSecret },
			func(a *Auth) { a.OAuth2.Scopes = []string{"x"} },
			func(a *Auth) { a.OAuth2.Audience = "x" },
			func(a *Auth) { a.TLS = withCertificate },
		} {
			auth := grantAt(issuer.URL)
			change(&auth)
			assert.Equal(t, fmt.Sprint("Bearer token-", i+1), string(post(t, c, receiver.URL, auth).Body))
		}
	}
}

func TestTheSecretGoesInTheFormIfTheTokenURLWantsItThere(t *testing.T) {
	t.Parallel()
	issuer := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if form, _ := url.ParseQuery(r.Body); form.Get("client_secret") != clientSecret {
			w.WriteHeader(http.StatusUnauthorized)
		}
		fmt.Fprint(w, `{"access_token":"token-1"}`)
	})
	receiver := testbed.NewReceiver(t, testbed.Status(http.StatusUnauthorized))
	assert.Equal(t, 401, post(t, testClient(t, nil), receiver.URL, grantAt(issuer.URL)).Status)
	assert.Equal(t, 3, issuer.Count(), "the second fetch knows the style")
}

func TestTheTokenURLGetsTheClientCertificateAndMayHaveAPublicCA(t *testing.T) {
	t.Parallel()
	private, public := testbed.NewAuthority(t, "private"), testbed.NewAuthority(t, "public")
	issuer := public.Server(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"access_token":"%s-%s"}`, r.TLS.PeerCertificates[0].Subject.CommonName, r.FormValue("client_id"))
	}), private)
	receiver := private.Server(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header.Get("Authorization")) }), private)
	issuer.StartTLS()
	receiver.StartTLS()
	c := testClient(t, nil)
	c.dialer.roots = issuer.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs
	auth := mutual(private.Issue("sender", nil), private)
	auth.OAuth2 = client.OAuth2{TokenURL: issuer.URL, ClientID: "ledger"}
	assert.Equal(t, "Bearer sender-ledger", string(post(t, c, receiver.URL, auth).Body))
	assert.ErrorContains(t, post(t, c, issuer.URL, auth).Err, "unknown authority", "a receiver must have the endpoint's own CA")
}

func TestAFailingTokenURLMakesTheEndpointUnavailableAndSaysWhy(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	for _, c := range []struct {
		status     int
		body, want string
		requests   int
	}{
		{status: 410, body: "<h1>Gone\n for good</h1>", want: "responded 410: <h1>Gone for good</h1>", requests: 1},
		{status: 503, want: "responded 503", requests: 1},
		{status: 307, want: "responded 307, and a redirect is not followed", requests: 1},
		{status: 401, body: `{"error":"invalid_client","error_description":"not ` + clientSecret + `"}`, want: "responded 401: invalid_client not [redacted]", requests: 2},
		{status: 200, body: `{"error":"invalid_scope"}`, want: "responded 200: invalid_scope", requests: 2},
		{status: 200, body: `{"token":"s3cret"}`, want: "not with JSON that has an access_token", requests: 1},
		{status: 200, body: `{"access_token":"s3cret\r\nX: y"}`, want: "has a control character", requests: 1},
		{status: 200, body: `{"access_token":"s3cret` + strings.Repeat("x", 1<<20), want: "64 KiB or more", requests: 1},
	} {
		issuer := testbed.NewReceiver(t, func(w http.ResponseWriter, _ testbed.Request) {
			w.Header().Set("Location", receiver.URL)
			w.Header().Set("Retry-After", "9")
			w.WriteHeader(c.status)
			fmt.Fprint(w, c.body)
		})
		response := post(t, testClient(t, nil), receiver.URL, grantAt(issuer.URL+"/s3cret-path"))
		require.ErrorContains(t, response.Err, c.want)
		assert.Regexp(t, "^cannot get an OAuth2 token: the token URL", response.Err)
		assert.NotContains(t, response.Err.Error(), "s3cret")
		assert.Equal(t, []any{0, true, c.requests}, []any{response.Status, response.Unavailable(), issuer.Count()}, c.want)
		if c.status == 503 {
			assert.Equal(t, 9*time.Second, response.RetryAfter)
		}
	}
	silent := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { <-t.Context().Done() }))
	t.Cleanup(silent.Close)
	request := requestTo(t, receiver.URL, grantAt(silent.URL))
	request.Timeout = 50 * time.Millisecond
	assert.ErrorContains(t, testClient(t, nil).Post(t.Context(), request).Err, "the token URL failed: no answer within")
	assert.Zero(t, receiver.Count())
}

func TestTheTokenURLIsGuardedLikeTheEndpoint(t *testing.T) {
	t.Parallel()
	issuer, receiver := newIssuer(t), testbed.NewReceiver(t, nil)
	named := func(text string) string { return strings.Replace(text, "127.0.0.1", "bank.test", 1) }
	try := func(guard *Guard, tokenURL string) error {
		c := newClient(Config{}, guard, loopbackResolver())
		defer c.Close()
		c.proxyFor = nil
		return post(t, c, named(receiver.URL), grantAt(tokenURL)).Err
	}
	for _, tokenURL := range []string{issuer.URL, named(issuer.URL)} {
		assert.Regexp(t, "^cannot get an OAuth2 token: .*loopback address, which is refused", try(&Guard{AllowHTTP: true}, tokenURL))
	}
	assert.Zero(t, issuer.Count())
	assert.NoError(t, try(&Guard{AllowHTTP: true, Networks: Networks{netip.MustParsePrefix("127.0.0.1/32")}}, named(issuer.URL)))
}

func TestATokenIsRenewedBeforeItExpiresAndUsedUntilThenIfThatFails(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var source tokenSource
		var failure error
		var timeouts []string
		fetches := 0
		after := func(wait time.Duration) string {
			time.Sleep(wait)
			ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
			defer cancel()
			got, err := source.get(ctx, nil, func(_ *oauth2.AuthStyle, timeout time.Duration) (*oauth2.Token, error) {
				fetches++
				timeouts = append(timeouts, timeout.String())
				return &oauth2.Token{AccessToken: fmt.Sprint(fetches), Expiry: time.Now().Add(100 * time.Second)}, failure
			})
			if err != nil {
				return err.Error()
			}
			return got.value
		}
		assert.Equal(t, []string{"1", "1", "2"}, []string{after(0), after(69 * time.Second), after(time.Second)})
		failure = errors.New("down")
		assert.Equal(t, []string{"2", "down"}, []string{after(99 * time.Second), after(time.Second)})
		assert.Equal(t, []string{"10s", "5s", "5s", "10s"}, timeouts, "a renewal leaves time to send with the old token")
	})
}
