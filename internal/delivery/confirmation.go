package delivery

import (
	"context"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A confirmation reads an endpoint from the leader before one of its events is left out. Only a history that was read
// after an event was stored can justify that. One goroutine uses it at a time.
type confirmation struct {
	storage *storage
	id      string

	// endpoint is a version whose history is final for the log up to end.
	endpoint *endpoint.Endpoint
	end      store.Ref
}

// covers reports whether the version that has been read is final for the event.
func (c *confirmation) covers(event store.Ref) bool { return c.end.Covers(event) }

// read gets a version that is final for every stored event. The log's end is read first, so that one read serves a whole backlog.
func (c *confirmation) read(ctx context.Context) error {
	log, err := c.storage.events.Info(ctx)
	if err != nil {
		return err
	}
	latest, err := c.storage.registry.Get(ctx, c.id)
	if err != nil {
		return err
	}
	c.endpoint, c.end = latest, store.NewRef(log.State.LastSeq, log.State.LastTime)
	return nil
}
