package endpoint

import (
	"context"
	"time"
)

// Hurry makes the event that holds an ordered endpoint up due at once.
func (r *Registry) Hurry(ctx context.Context, id string) error {
	_, err := r.Update(ctx, id, func(e *Endpoint) error {
		e.Hurried = time.Now().UTC()
		return nil
	})
	return err
}
