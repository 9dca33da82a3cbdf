package apikey

import (
	"context"
	"time"
)

// CountByTenant returns how many keys each tenant has, including those that have expired.
func (s *Store) CountByTenant(ctx context.Context) (map[string]int, error) {
	all, err := s.mirror.Since(ctx, time.Now())
	if err != nil {
		return nil, err
	}
	counts := map[string]int{}
	for _, r := range all.Records {
		counts[r.Tenant]++
	}
	return counts, nil
}
