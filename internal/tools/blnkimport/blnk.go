package blnkimport

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

const (
	// Blnk does not page its lists. maxResponse is twice what Ledgerhook's limit of 100,000 monitors takes.
	maxResponse = 64 << 20
	// requestTimeout bounds one request to Blnk or to Ledgerhook, with the reading of its response.
	requestTimeout = time.Minute
	// maxTries bounds the requests to a server that says it is busy. The pauses add up to about 5 seconds.
	maxTries = 9
)

// Blnk reads from Blnk's HTTP API, and changes nothing there. It is safe for concurrent use.
type Blnk struct {
	base      *url.URL
	key       settings.Secret
	keyOrigin string
	client    *http.Client
}

// NewBlnk returns a reader of the API at base. The key may be empty. keyOrigin names the
// setting that holds it, for the error if Blnk refuses it.
func NewBlnk(base *url.URL, key settings.Secret, keyOrigin string) *Blnk {
	return &Blnk{base: base, key: key, keyOrigin: keyOrigin, client: &http.Client{
		Timeout:   requestTimeout,
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: workers},
		// A redirect would take the key to another address.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// A refusal is a response of Blnk's that may concern only the thing that was asked for.
type refusal struct {
	status        int
	code, message string
}

func (r *refusal) Error() string {
	return fmt.Sprintf("Blnk responded with HTTP %d: %.200s", r.status, cmp.Or(r.message, http.StatusText(r.status)))
}

// get decodes the response at a path into out. Its error is a *stopError if other requests would fail too.
func (b *Blnk) get(ctx context.Context, path string, out any) error {
	status, body, err := b.request(ctx, path)
	var pauses backoff.Exponential
	for try := 1; try < maxTries && err == nil && isBusy(status) && pauses.Wait(ctx); try++ {
		status, body, err = b.request(ctx, path)
	}
	switch {
	case err != nil:
		// A *url.Error would be reported as a failure to reach Ledgerhook.
		if failed, ok := errors.AsType[*url.Error](err); ok {
			err = failed.Err
		}
		return stopf("cannot read from Blnk at %s (%w); check --from", outbound.Origin(b.base), err)
	case status == http.StatusOK:
		if err := json.Unmarshal(body, out); err != nil {
			return fmt.Errorf("the response is not the JSON that Blnk sends; check --from: %w", err)
		}
		return nil
	case status == http.StatusUnauthorized && b.key == "":
		return stopf("Blnk asks for a key; set LEDGERHOOK_BLNK_SECRET to its server.secret_key")
	case status == http.StatusUnauthorized:
		return stopf("Blnk refuses the key in %s; set LEDGERHOOK_BLNK_SECRET to its current server.secret_key", b.keyOrigin)
	case status/100 == 3:
		return stopf("%s responded with a redirect (HTTP %d), which is not followed; give Blnk's own address as --from", outbound.Origin(b.base), status)
	case isBusy(status):
		return stopf("%w; try again later", readRefusal(status, body))
	default:
		return readRefusal(status, body)
	}
}

func (b *Blnk) request(ctx context.Context, path string) (status int, body []byte, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, strings.TrimRight(b.base.String(), "/")+path, nil)
	if err != nil {
		return 0, nil, fmt.Errorf("build the request: %w", err)
	}
	if b.key != "" {
		request.Header.Set("X-Blnk-Key", string(b.key))
	}
	response, err := b.client.Do(request)
	if err != nil {
		return 0, nil, fmt.Errorf("send the request: %w", err)
	}
	defer response.Body.Close()
	body, err = io.ReadAll(io.LimitReader(response.Body, maxResponse+1))
	if err != nil {
		return 0, nil, fmt.Errorf("read the response: %w", err)
	}
	if len(body) > maxResponse {
		return 0, nil, fmt.Errorf("the response is larger than %d MiB", maxResponse>>20)
	}
	return response.StatusCode, body, nil
}

func isBusy(status int) bool {
	return status == http.StatusTooManyRequests || (status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout)
}

func readRefusal(status int, body []byte) *refusal {
	var problem struct {
		Error  string `json:"error"`
		Detail struct {
			Code    string `json:"code"`
			Message string `json:"message"`
		} `json:"error_detail"`
	}
	_ = json.Unmarshal(body, &problem) // a proxy may respond with anything
	// The message becomes part of an error, in which a line break would start a line of its own.
	message := terminal.Clean(cmp.Or(problem.Detail.Message, problem.Error))
	return &refusal{status: status, code: problem.Detail.Code, message: message}
}
