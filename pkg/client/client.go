// Package client calls Ledgerhook's HTTP API.
package client

import (
	"bytes"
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

	"go.opentelemetry.io/otel/propagation"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

const maxResponse = 256 << 20

// Config sets up a Client.
type Config struct {
	// URL is where the API is. The default is http://127.0.0.1:8080.
	URL string
	// Key is the master key, or a tenant's.
	Key string
	// Tenant is the tenant on whose behalf the calls are made. If it is empty, calls act for event.DefaultTenant,
	// except that lists of events and deliveries cover every tenant that Key may see.
	Tenant string
	// HTTPClient makes the requests. The default has a timeout of one minute and does not follow redirects,
	// because a redirect could send the key elsewhere.
	HTTPClient *http.Client
}

// A Client calls the API for one tenant. It is safe for concurrent use.
type Client struct{ config Config }

// New returns a Client. It makes no request.
func New(config Config) (*Client, error) {
	config.URL = strings.TrimRight(config.URL, "/")
	if config.URL == "" {
		config.URL = "http://127.0.0.1:8080"
	}
	if parsed, err := url.Parse(config.URL); err != nil || parsed.Host == "" || (parsed.Scheme != "http" && parsed.Scheme != "https") {
		return nil, errors.New("the API's URL must start with https:// or http://")
	}
	if err := event.ValidateTenant(cmp.Or(config.Tenant, event.DefaultTenant)); err != nil {
		return nil, err
	}
	if config.HTTPClient == nil {
		config.HTTPClient = &http.Client{
			Timeout:       time.Minute,
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		}
	}
	return &Client{config: config}, nil
}

// Do calls any route, such as "/hooks". It sends in as JSON and decodes the response into out; either may be nil.
// If the response's status is not 2xx, the error is an *Error.
func (c *Client) Do(ctx context.Context, method, path string, in, out any) error {
	return c.do(ctx, method, path, http.Header{}, in, out)
}

func (c *Client) do(ctx context.Context, method, path string, header http.Header, in, out any) error {
	var body bytes.Buffer
	if in != nil {
		encoder := json.NewEncoder(&body)
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(in); err != nil {
			return fmt.Errorf("encode the request: %w", err)
		}
		header.Set("Content-Type", "application/json")
	}
	request, err := http.NewRequestWithContext(ctx, method, c.config.URL+path, &body)
	if err != nil {
		return fmt.Errorf("build the request: %w", err)
	}
	header.Set("Authorization", "Bearer "+c.config.Key)
	if c.config.Tenant != "" {
		header.Set("X-Ledgerhook-Tenant", c.config.Tenant)
	}
	propagation.TraceContext{}.Inject(ctx, propagation.HeaderCarrier(header))
	request.Header = header

	response, err := c.config.HTTPClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	responseBody, err := io.ReadAll(io.LimitReader(response.Body, maxResponse))
	if err != nil {
		return fmt.Errorf("read the answer: %w", err)
	}
	if response.StatusCode/100 != 2 {
		return readError(response.StatusCode, response.Header, responseBody)
	}
	if out == nil {
		return nil
	}
	if err := json.Unmarshal(responseBody, out); err != nil {
		return fmt.Errorf("decode the answer: %w", err)
	}
	return nil
}
