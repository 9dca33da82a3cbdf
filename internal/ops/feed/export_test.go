package feed

import (
	"context"
	"time"
)

// FirstSince returns where a statement since a time would start, if meanwhile ran just after its view was opened.
func (s *Service) FirstSince(ctx context.Context, tenant, id string, since time.Time, meanwhile func()) (uint64, error) {
	v, err := s.open(ctx, tenant, id)
	if err != nil {
		return 0, err
	}
	meanwhile()
	return s.firstSince(ctx, v, since)
}
