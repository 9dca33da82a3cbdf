package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Append stores msg at the end of the stream. If there is no response, as during a change of leader, it tries once
// more under the same message id.
func (s *Stream) Append(ctx context.Context, msg *nats.Msg) (err error) {
	id := rand.Text()
	for range 2 {
		attempt, cancel := context.WithTimeout(ctx, RequestTimeout)
		_, err = s.js.PublishMsg(attempt, routed(s.js, msg), jetstream.WithMsgID(id))
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("write to %s: %w", s.name, err)
	}
	return nil
}
