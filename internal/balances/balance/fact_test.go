package balance_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

func TestTheAmountIsTheFirstExactFigure(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	for members, want := range map[string]string{
		`"amount_string":"12345678901234567890.12","precision":100,"precise_amount":1.2345678901234568e+21`: "1234567890123456789012",
		`"amount_string":"","precise_amount":"4000","amount":100,"precision":100`:                           "4000",
		`"amount_string":"0.3333","precision":3,"precise_amount":1`:                                         "1",
		`"amount_string":"0","precision":1e18,"precise_amount":49`:                                          "49",
		`"amount_string":"1.0000000000000001","precision":1e18,"precise_amount":1000000000000000051`:        "1000000000000000051",
		`"amount_string":"0.0123456789012346","precision":1e18,"precise_amount":12345678901234568`:          "12345678901234600",
		`"amount_string":"0","precision":1e18,"precise_amount":51`:                                          "0",
		`"amount_string":"0.000000000000000001","precision":1e18,"precise_amount":2`:                        "1",
		`"amount":19.99,"precision":100.0,"precise_amount":null`:                                            "1999",
		`"amount":1e-18,"precision":1e18`:                                                                   "1",
		`"amount":10`:                                                                                       "amount: is ambiguous without precision",
		`"amount":10,"precision":0`:                                                                         "precision: must be above 0",
		`"amount_string":"1.005","amount":1,"precision":100`:                                                "amount_string: is finer than the precision",
		`"amount_string":"1,000.00","precision":100`:                                                        `amount_string: "1,000.00" is not a decimal number`,
		`"precise_amount":1.5`:                                                                              "precise_amount: is not a whole number",
		`"precise_amount":1.2345678901234568e+21`:                                                           "precise_amount: has been rounded",
		`"amount":1.2345678901234568e+21,"precision":1`:                                                     "amount: has been rounded",
		`"precise_amount":"10e1000"`:                                                                        "the amount has more than 1,000 digits",
		`"precise_amount":1e999999`:                                                                         "precise_amount:",
		`"precise_amount":-5`:                                                                               "the amount is negative",
		`"currency":"USD"`:                                                                                  "there is no amount_string",
	} {
		line := `transaction.applied {"destination":"a",` + members + `}`
		if _, err := balance.Read(l.entry(line)); err != nil {
			assert.True(t, strings.HasPrefix(err.Error(), want), "%s: %v", members, err)
			continue
		}
		l.nextTenant()
		l.fold(t, `balance.created {"balance_id":"a"}`, line)
		assert.Equal(t, want, l.figures(t, "a").Balance, members)
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte(`{"transaction_id":"1","source":"a","amount_string":"1.5e3","precision":100,"created_at":"2026-01-01T00:00:00Z"}`))
	f.Add([]byte(`{"balance_id":"a","balance":"-5","version":1,"as_of":"2026-01-01T00:00:00+01:00","holds":["x"]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, eventType := range []string{"transaction.applied", "transaction.void", "balance.snapshot", "balance.updated"} {
			if e := (event.Event{ID: "1", Source: "s", Type: eventType, Data: data}); e.Validate() == nil {
				fact, err := balance.Read(&eventlog.Entry{Event: e})
				require.True(t, err != nil || fact != nil)
			}
		}
	})
}
