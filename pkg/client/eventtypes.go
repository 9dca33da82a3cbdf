package client

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
)

func eventTypePath(name string) string { return "/v1/event-types/" + url.PathEscape(name) }

// PutEventType adds a type to the catalogue, which all tenants share, or replaces one. It needs the master key.
func (c *Client) PutEventType(ctx context.Context, t EventType) (EventType, error) {
	return call[EventType](ctx, c, http.MethodPut, eventTypePath(t.Name), struct {
		Description string          `json:"description"`
		Example     json.RawMessage `json:"example"`
	}{Description: t.Description, Example: t.Example})
}

// DeleteEventType removes what PutEventType has stored. A built-in type that was replaced comes back.
func (c *Client) DeleteEventType(ctx context.Context, name string) error {
	return c.Do(ctx, http.MethodDelete, eventTypePath(name), nil, nil)
}
