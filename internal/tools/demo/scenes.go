package demo

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/tools/receiver"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const (
	globalPath = "/global"
	hookPath   = "/hook"
	// flaky marks an event whose first attempt the receiver refuses.
	flaky = "txn_flaky"
)

func globalWebhook(ctx context.Context, s *stage) error {
	s.say("\nA ledger publishes four events. Each arrives signed, and the 25-digit amount keeps every digit.\n")
	return s.play(ctx, "default", []sample{
		{eventType: "ledger.created", data: `{"ledger_id":"ldg_demo","name":"Customer wallets"}`},
		{eventType: "balance.created", data: `{"balance_id":"bln_wallet","ledger_id":"ldg_demo","currency":"USD","balance":15000,"credit_balance":15000}`},
		{eventType: "transaction.applied", data: transaction("txn_coffee", "APPLIED", "bln_wallet", "450")},
		{eventType: "transaction.applied", data: transaction("txn_large", "APPLIED", "bln_treasury", "1234567890123456789012345")},
	},
		want{path: globalPath, text: "ldg_demo\",\"name"}, want{path: globalPath, text: "balance.created"},
		want{path: globalPath, text: "txn_coffee"}, want{path: globalPath, text: ":1234567890123456789012345,"})
}

func retried(ctx context.Context, s *stage) error {
	s.say("\nThe receiver responds with 500 to the next one, so it is retried: after 1s here, after 5s by default.\n")
	return s.play(ctx, "default", []sample{{eventType: "transaction.inflight", data: transaction(flaky, "INFLIGHT", "bln_wallet", "2500")}},
		want{path: globalPath, text: flaky})
}

func hooksAndMonitors(ctx context.Context, s *stage) error {
	s.say("\nNow a hook for applied transactions, and a monitor for the wallet falling below 100.00. It holds 145.50, and pays 60.00.\n")
	hook := fmt.Sprintf(`{"name":"Receipts","url":"http://%s%s","type":"POST_TRANSACTION","active":true}`, s.receiver.Address, hookPath)
	const monitor = `{"balance_id":"bln_wallet","description":"Low balance","condition":{"field":"balance","operator":"<","value":100,"precision":100}}`
	for _, create := range [][2]string{{"/hooks", hook}, {"/balance-monitors", monitor}} {
		if err := s.post(ctx, "default", create[0], create[1]); err != nil {
			return err
		}
	}
	return s.play(ctx, "default", []sample{{eventType: "transaction.applied", data: transaction("txn_rent", "APPLIED", "bln_wallet", "6000")}},
		want{path: globalPath, text: "txn_rent"}, want{path: hookPath, text: "txn_rent"}, want{path: globalPath, text: `"current_balance":{"balance":"8550"`})
}

func tenants(ctx context.Context, s *stage) error {
	s.say("\nTwo tenants register endpoints, each with a secret and a format of its own. Neither gets the other's payout.\n")
	for _, t := range [][2]string{{"acme", "standard"}, {"globex", "blindpay"}} {
		if err := s.addEndpoint(ctx, t[0], "/"+t[0], client.EndpointSpec{Format: &t[1], Events: &[]string{"payout.*"}}); err != nil {
			return err
		}
	}
	for _, tenant := range []string{"acme", "globex"} {
		id := "po_" + tenant
		payout := sample{eventType: "payout.complete", data: fmt.Sprintf(`{"id":%q,"amount":"250.00","currency":"USD"}`, id)}
		if err := s.play(ctx, tenant, []sample{payout}, want{path: "/" + tenant, text: id}, want{path: globalPath, text: id}); err != nil {
			return err
		}
	}
	return nil
}

func transaction(id, status, source, minorUnits string) string {
	return fmt.Sprintf(`{"transaction_id":%q,"precise_amount":%s,"precision":100,"currency":"USD","source":%q,"destination":"bln_shop","status":%q}`,
		id, minorUnits, source, status)
}

func responseStatus(d receiver.Delivery) int {
	if d.Path == globalPath && d.Attempt == 1 && strings.Contains(d.Body, flaky) {
		return http.StatusInternalServerError
	}
	return shopResponseStatus(d)
}
