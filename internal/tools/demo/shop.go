package demo

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/tools/receiver"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const (
	// shop is the tenant whose traffic fills the portal.
	shop = "shop"
	// background starts the transaction ids of the shop's events, which are too many to print.
	background = "txn_shop_"

	ordersPath, booksPath, brokenPath = "/shop/orders", "/shop/books", "/shop/alerts"
)

func showPortal(ctx context.Context, s *stage) error {
	for _, e := range []struct {
		path string
		spec client.EndpointSpec
	}{
		{path: ordersPath, spec: client.EndpointSpec{Description: new("Order service")}},
		{path: booksPath, spec: client.EndpointSpec{Description: new("Accounting"), Format: new("cloudevents"), RetrySchedule: new(client.Schedule("2s"))}},
		{path: brokenPath, spec: client.EndpointSpec{Description: new("Payout alerts"), Events: &[]string{"payout.*"}, RetrySchedule: new(client.Schedule("standard"))}},
	} {
		if err := s.addEndpoint(ctx, shop, e.path, e.spec); err != nil {
			return err
		}
	}
	for range 80 {
		if err := trade(ctx, s); err != nil {
			return err
		}
	}
	api, err := s.clientFor(shop)
	if err != nil {
		return err
	}
	link, err := api.PortalLink(ctx, client.PortalSpec{})
	if err == nil {
		s.say(`
Ledgerhook is still running, with steady traffic for a tenant whose receivers are not all well. Its portal opens once with this link:

  %s

For every tenant, sign in at %s/portal/sign-in with the key %s`, link.URL, s.api, s.apiKey)
	}
	return err
}

// keepTrading publishes about an event a second, until ctx ends.
func keepTrading(ctx context.Context, s *stage) error {
	for backoff.Sleep(ctx, rand.N(2*time.Second)) {
		select {
		case <-s.stopped:
			return errors.New("the pipeline has stopped")
		default:
		}
		if err := trade(ctx, s); err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

func trade(ctx context.Context, s *stage) error {
	id, units := fmt.Sprintf("%s%08x", background, rand.Uint32()), 100+rand.N(90_000)
	eventType, data := "transaction.applied", transaction(id, "APPLIED", "bln_customer", fmt.Sprint(units))
	switch rand.N(8) {
	case 0:
		eventType, data = "payout.complete", fmt.Sprintf(`{"transaction_id":%q,"amount":"%d.%02d","currency":"USD"}`, id, units/100, units%100)
	case 1:
		eventType, data = "transaction.rejected", transaction(id, "REJECTED", "bln_customer", fmt.Sprint(units))
	}
	return s.post(ctx, shop, "/v1/events", fmt.Sprintf(`{"event":%q,"data":%s}`, eventType, data))
}

// shopResponseStatus imitates the shop's receivers, which are slow and sometimes fail. brokenPath always fails.
// booksPath refuses the first two attempts of some events and accepts the third, which only a manual retry makes.
func shopResponseStatus(d receiver.Delivery) int {
	if !strings.HasPrefix(d.Path, "/shop/") {
		return http.StatusOK
	}
	time.Sleep(20*time.Millisecond + rand.N(100*time.Millisecond))
	switch unlucky := crc32.ChecksumIEEE([]byte(d.Body))%16 == 0; {
	case d.Path == brokenPath:
		return http.StatusInternalServerError
	case d.Path == booksPath && unlucky && (d.Attempt == 1 || d.Attempt == 2):
		return http.StatusUnprocessableEntity
	default:
		return http.StatusOK
	}
}
