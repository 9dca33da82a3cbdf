package demo

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func statement(ctx context.Context, s *stage) error {
	const tenant, path = "initech", "/initech"
	s.say("\nA third tenant gets three payouts, but its own database loses one. Its statement shows that, and its feed has the event.\n")
	if err := s.addEndpoint(ctx, tenant, path, client.EndpointSpec{}); err != nil {
		return err
	}
	for _, id := range []string{"po_1", "po_2", "po_3"} {
		payout := sample{eventType: "payout.complete", data: fmt.Sprintf(`{"id":%q,"amount":"40.00","currency":"USD"}`, id)}
		if err := s.play(ctx, tenant, []sample{payout}, want{path: path, text: id}, want{path: globalPath, text: id}); err != nil {
			return err
		}
	}
	api, err := s.clientFor(tenant)
	if err != nil {
		return err
	}
	endpoints, err := api.Endpoints(ctx)
	if err != nil {
		return err
	}
	return reconcile(ctx, s, api, endpoints[0].ID, slices.Delete(s.receivedAt(path), 1, 2))
}

// reconcile does what a customer would do whose own records have the given ids.
func reconcile(ctx context.Context, s *stage, api *client.Client, id string, ids []string) error {
	owed, err := api.Statement(ctx, id, client.StatementQuery{})
	if err != nil {
		return err
	}
	s.say("\n  The statement:    %d events, %s", owed.Count, owed.Digest)
	s.say("  Its own records:  %d events, %s", len(ids), digestOf(ids))
	page, err := api.Feed(ctx, id, client.FeedQuery{After: new(owed.FromSeq - 1)})
	if err != nil {
		return err
	}
	for _, e := range page.Data {
		if !slices.Contains(ids, e.ID) {
			s.say("  From the feed:    #%d %s %s", e.Sequence, e.Type, e.Data)
			ids = append(ids, e.ID)
		}
	}
	s.say("  Its records now:  %d events, %s", len(ids), digestOf(ids))
	if digestOf(ids) != owed.Digest {
		return fmt.Errorf("the statement does not match the events %v", ids)
	}
	return nil
}

// digestOf returns what `sort -u | sha256sum` prints for the ids.
func digestOf(ids []string) string {
	lines := strings.Join(slices.Compact(slices.Sorted(slices.Values(ids))), "\n") + "\n"
	return fmt.Sprintf("%x", sha256.Sum256([]byte(lines)))
}
