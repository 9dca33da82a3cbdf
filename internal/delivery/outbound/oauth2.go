package outbound

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
)

const maxTokenSize = 16 << 10

// postWithToken sends a request with a bearer token. After a 401 it sends the request once more, with a new token.
// A failure of the token URL gives a Response with no status, so it is never taken for the receiver's own.
func (c *Client) postWithToken(ctx context.Context, r Request) Response {
	source := c.tokens.get(r.Credentials.grant.digest, func() *tokenSource { return &tokenSource{} })
	fetch := func(style *oauth2.AuthStyle, timeout time.Duration) (*oauth2.Token, error) {
		return c.fetchToken(ctx, r.Credentials, style, timeout)
	}
	var refused *token
	var used []string
	for {
		current, err := source.get(ctx, refused, fetch)
		if err != nil {
			response := Response{Err: fmt.Errorf("cannot get an OAuth2 token: %w", err), Tokens: used}
			if refused != nil {
				response.Err = fmt.Errorf("the receiver responded 401, and Ledgerhook %w", response.Err)
			}
			if failure, ok := errors.AsType[*tokenURLError](err); ok {
				response.RetryAfter = failure.retryAfter
			}
			return response
		}
		used = append(used, current.value)
		r.Header = r.Header.Clone() // net/http may still be reading the first request's
		r.Header.Set("Authorization", "Bearer "+current.value)
		response := c.send(ctx, c.poolFor(r.Credentials.identity, forReceiver), r)
		if response.Status != http.StatusUnauthorized || refused != nil {
			response.Tokens = used
			return response
		}
		refused = current
	}
}

// A tokenURLError is a token URL's refusal.
type tokenURLError struct {
	text       string
	retryAfter time.Duration
	// ofCredentials is set if the same credentials might be accepted in another style.
	ofCredentials bool
}

func (e *tokenURLError) Error() string { return e.text }

// fetchToken asks the token URL for a token. Servers want the client's secret either in a header or in the form, so
// it tries both, and leaves the one that worked in style. x/oauth2 could do that too, but it also repeats a request
// that timed out or got a 503, and it forgets the first error.
func (c *Client) fetchToken(ctx context.Context, credentials *Credentials, style *oauth2.AuthStyle, timeout time.Duration) (*oauth2.Token, error) {
	// Other requests may be waiting for this token, so the fetch outlives a caller that has gone away.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), timeout)
	defer cancel()
	call := &tokenCall{client: c, pool: c.poolFor(credentials.identity, forTokenURL), grant: credentials.grant, timeout: timeout}
	if credentials.grant.settings.ClientSecret == "" {
		return call.fetch(ctx, oauth2.AuthStyleInParams)
	}
	first, second := oauth2.AuthStyleInHeader, oauth2.AuthStyleInParams
	if *style == second {
		first, second = second, first
	}
	fetched, err := call.fetch(ctx, first)
	if failure, ok := errors.AsType[*tokenURLError](err); !ok || !failure.ofCredentials {
		return fetched, err
	}
	fetched, again := call.fetch(ctx, second)
	switch {
	case again == nil:
		*style = second
		return fetched, nil
	case again.Error() == err.Error():
		return nil, err
	default:
		return nil, fmt.Errorf("%w; with the secret sent the other way (header or form), %w", err, again)
	}
}

// A tokenCall is the http.RoundTripper that x/oauth2 is given. It sends as to a receiver, so a token URL has the same
// address guard, proxy and bounds.
type tokenCall struct {
	client  *Client
	pool    *pool
	grant   *grant
	timeout time.Duration
	// response is that of the last request.
	response Response
}

func (t *tokenCall) fetch(ctx context.Context, style oauth2.AuthStyle) (*oauth2.Token, error) {
	settings := t.grant.settings
	config := clientcredentials.Config{
		ClientID: settings.ClientID, ClientSecret: settings.ClientSecret, TokenURL: t.grant.tokenURL.String(), Scopes: settings.Scopes, AuthStyle: style,
	}
	if settings.Audience != "" {
		config.EndpointParams = url.Values{"audience": {settings.Audience}}
	}
	fetched, err := config.Token(context.WithValue(ctx, oauth2.HTTPClient, &http.Client{Transport: t}))
	switch {
	case err != nil:
		return nil, t.explain(err)
	case len(fetched.AccessToken) > maxTokenSize || !httpguts.ValidHeaderFieldValue(fetched.AccessToken):
		return nil, fmt.Errorf("the token URL gave a token that is larger than %d KiB, or has a control character", maxTokenSize>>10)
	default:
		return fetched, nil
	}
}

// RoundTrip passes on no Location header, so the http.Client follows no redirect.
func (t *tokenCall) RoundTrip(request *http.Request) (*http.Response, error) {
	defer request.Body.Close()
	form, err := io.ReadAll(request.Body)
	if err != nil {
		return nil, err
	}
	header := request.Header.Clone()
	header.Set("Accept", "application/json")
	header.Set("User-Agent", "Ledgerhook")
	t.response = t.client.send(request.Context(), t.pool, Request{URL: t.grant.tokenURL, Header: header, Body: form, Timeout: t.timeout})
	if t.response.Err != nil {
		return nil, t.response.Err
	}
	// x/oauth2 reads text/plain as a form, but servers also give that type to JSON.
	body, contentType := strings.TrimSpace(t.response.Text()), "application/x-www-form-urlencoded"
	if strings.HasPrefix(body, "{") {
		contentType = "application/json"
	}
	return &http.Response{
		StatusCode: t.response.Status, Header: http.Header{"Content-Type": {contentType}}, Body: io.NopCloser(bytes.NewBufferString(body)),
	}, nil
}

// explain replaces x/oauth2's error, which may contain the whole URL or a token.
func (t *tokenCall) explain(err error) error {
	response := t.response
	refusal, refused := errors.AsType[*oauth2.RetrieveError](err)
	switch {
	case response.Err != nil:
		return fmt.Errorf("the token URL failed: %w", response.Err)
	case response.Status/100 == 3:
		return fmt.Errorf("the token URL responded %d, and a redirect is not followed; set oauth2.token_url to the final URL", response.Status)
	case !refused && response.Cut:
		return fmt.Errorf("the token URL's response broke off, or is %d KiB or more", MaxResponse>>10)
	case !refused:
		return fmt.Errorf("the token URL responded %d, but not with JSON that has an access_token and a whole number as any expires_in", response.Status)
	}
	detail := cmp.Or(strings.TrimSpace(refusal.ErrorCode+" "+refusal.ErrorDescription), response.Text())
	for _, secret := range t.grant.secrets() {
		detail = strings.ReplaceAll(detail, secret, "[redacted]")
	}
	text := fmt.Sprintf("the token URL responded %d: %.300s", response.Status, strings.Join(strings.Fields(detail), " "))
	return &tokenURLError{
		text: strings.TrimSuffix(text, ": "), retryAfter: response.RetryAfter,
		ofCredentials: response.Success() || response.Status == http.StatusBadRequest || response.Status == http.StatusUnauthorized ||
			response.Status == http.StatusForbidden || response.Status == http.StatusUnprocessableEntity,
	}
}
