package operations

import (
	"cmp"
	"context"
	"strconv"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/contentfilter"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// TryFilter applies a content filter to the latest events that the scope sees, and changes nothing.
func (s *Service) TryFilter(ctx context.Context, scope Scope, trial *client.FilterTrial) (result client.FilterResult, err error) {
	if len(trial.Filter) == 0 {
		return result, field.Invalid("filter", "is required")
	}
	filter, err := contentfilter.Parse(trial.Filter)
	if err != nil {
		return result, field.Invalid("filter", "%w", err)
	}
	end, err := s.walks.begin(scope)
	if err != nil {
		return result, err
	}
	defer end()
	latest, err := s.Events(ctx, scope, Query{Type: strings.Join(trial.Events, ","), Limit: strconv.Itoa(cmp.Or(trial.Limit, defaultLimit))}, false)
	if err != nil {
		return result, field.Rename(err, "type", "events")
	}
	for _, e := range latest.Data {
		matches := filter.Takes(&event.Event{Type: e.Type, Source: e.Source, Subject: e.Subject, Data: e.Data})
		if matches {
			result.Matched++
		}
		result.Events = append(result.Events, client.TriedEvent{
			Sequence: e.Sequence, Tenant: e.Tenant, Type: e.Type, ID: e.ID, Transaction: e.Transaction, Stored: e.Stored, Matches: matches,
		})
	}
	return result, nil
}
