package tenantendpoint

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// TestTimeout bounds the request for a test event, because a caller is waiting for the result.
const TestTimeout = 40 * time.Second

// A TestResponse is what the endpoint-webhooks service replies on streams.TestSubject.
type TestResponse struct {
	Attempt client.Attempt `json:"attempt,omitzero"`
	// Problem is set if no request was made.
	Problem string `json:"problem,omitzero"`
}

// A TestError says why a test event could not be sent.
type TestError struct{ Problem string }

func (e *TestError) Error() string { return "no test event was sent: " + e.Problem }

// Test asks the endpoint-webhooks service to post the catalogue's example of eventType to one endpoint. The event
// is not put in the log. If eventType is empty, Test picks a type that the endpoint subscribes to.
func (s *Store) Test(ctx context.Context, tenant, id, eventType string) (client.Attempt, error) {
	e, err := s.registry.Find(ctx, endpoint.Webhook, tenant, id)
	if err == nil && e.Pulls() {
		err = endpoint.ErrPulls
	}
	if err != nil {
		return client.Attempt{}, err
	}
	sample, err := s.sample(ctx, e.Subscription().Events, eventType)
	if err != nil {
		return client.Attempt{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, TestTimeout+2*store.RequestTimeout)
	defer cancel()
	reply, err := s.js.Conn().RequestWithContext(ctx, streams.TestSubject(id), sample)
	if errors.Is(err, nats.ErrNoResponders) {
		return client.Attempt{}, &TestError{Problem: "the endpoint-webhooks service is not running"}
	}
	if err != nil {
		return client.Attempt{}, fmt.Errorf("send a test event: %w", err)
	}
	response, err := store.Decode[TestResponse](reply.Data)
	if err == nil && response.Problem != "" {
		err = &TestError{Problem: response.Problem}
	}
	return response.Attempt, err
}

func (s *Store) sample(ctx context.Context, wanted endpoint.Patterns, eventType string) ([]byte, error) {
	// Of all types, this is the one that a receiver is least likely to mistake for a movement of money.
	const harmless = "ledger.created"
	switch {
	case eventType != "":
		if err := event.ValidateType(eventType); err != nil {
			return nil, field.Rename(err, "type", "event")
		}
		wanted = endpoint.Patterns{eventType}
	case wanted.Match(harmless):
		wanted = endpoint.Patterns{harmless}
	}
	types, err := s.catalogue.List(ctx)
	if err != nil {
		return nil, err
	}
	t, known := types.First(wanted)
	if !known {
		t = client.EventType{Name: cmp.Or(eventType, strings.Replace(wanted[0], "*", "test", 1)), Example: []byte("{}")}
	}
	return event.Event{Source: "ledgerhook/test", ID: "test_" + rand.Text(), Type: t.Name, Time: time.Now().UTC(), Data: t.Example}.MarshalJSON()
}
