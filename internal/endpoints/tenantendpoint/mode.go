package tenantendpoint

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

// applyMode applies the field mode to an endpoint, which is new if it has no history yet. It returns the spec to apply
// after that, which for a pull endpoint has no URL.
func (s *Store) applyMode(ctx context.Context, spec *client.EndpointSpec, e *endpoint.Endpoint) (*client.EndpointSpec, error) {
	mode, isNew := e.Mode(), len(e.History) == 0
	if spec.Mode != nil {
		mode = endpoint.Mode(*spec.Mode)
	}
	switch {
	case mode == endpoint.Push && spec.URL == nil && isNew:
		return nil, field.Invalid("url", "is required")
	case mode == endpoint.Push && spec.URL == nil && e.Pulls():
		return nil, field.Invalid("url", "is required to change the mode to push")
	case mode == endpoint.Push && e.Pulls():
		e.Health.Since = time.Now().UTC()
		return spec, s.registry.StopPulling(ctx, e)
	case mode == endpoint.Push:
		return spec, nil
	case mode != endpoint.Pull:
		return nil, field.Invalid("mode", "%.40q is neither %s nor %s", mode, endpoint.Push, endpoint.Pull)
	case spec.URL != nil && *spec.URL != "":
		return nil, field.Invalid("url", "must be left out for a pull endpoint; to have events sent there, set mode to push")
	case isNew:
		e.Webhook.Pull = &endpoint.PullSettings{}
	case !e.Pulls():
		if err := s.startPulling(ctx, e); err != nil {
			return nil, err
		}
	}
	rest := *spec
	rest.URL, e.Webhook.URL = nil, ""
	return &rest, nil
}

func (s *Store) startPulling(ctx context.Context, e *endpoint.Endpoint) error {
	running, err := replay.NewStore(s.js).List(ctx, func(j *replay.Job) bool { return j.Endpoint == e.ID && j.State == replay.Running })
	if err == nil && len(running) > 0 {
		err = endpoint.ErrReplaying
	}
	if err == nil {
		err = s.registry.StartPulling(ctx, e)
	}
	if errors.Is(err, endpoint.ErrReplaying) {
		return field.Invalid("mode", "%w", err)
	}
	return err
}

// Signer returns a function that makes the request that the endpoint would be sent for an event, if it had a URL. The
// request has no custom headers, because their values are never shown.
func (s *Store) Signer(e *endpoint.Endpoint) (func(*eventlog.Entry) *client.SignedRequest, error) {
	secrets, err := Open(s.vault, e)
	if err != nil {
		return nil, err
	}
	signing, _ := secrets.Signing(time.Now())
	signer, err := signature.NewSigner(e.Webhook.Format.Scheme(), signing...)
	if err != nil {
		return nil, err
	}
	return func(entry *eventlog.Entry) *client.SignedRequest {
		header := http.Header{"Content-Type": {"application/json"}, "Webhook-Id": {entry.WebhookID}}
		header.Set("X-Ledgerhook-Sequence", strconv.FormatUint(entry.Sequence, 10))
		header.Set("X-Ledgerhook-Tenant", entry.Tenant)
		request := &client.SignedRequest{Headers: map[string]string{}, Body: e.Render(entry, header)}
		signer.Sign(header, request.Body, time.Now())
		for name, values := range header {
			request.Headers[name] = values[0]
		}
		return request
	}, nil
}
