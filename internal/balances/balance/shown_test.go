package balance_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
)

func TestAnAmountIsShownExactlyAndNoPrecisionIsGuessed(t *testing.T) {
	t.Parallel()
	const usd, cents = `"currency":"USD",`, `"currency":"USD","precision":100,`
	for _, c := range []struct{ members, text, doubt string }{
		// Blnk has sent these. It rounds precise_amount above 2^53, and a partial commit can have the amount of the whole hold.
		{cents + `"amount":25.5,"amount_string":"25.5","precise_amount":2550`, "25.50 USD", ""},
		{cents + `"amount":90071992547409.94,"amount_string":"90071992547409.93","precise_amount":9007199254740992`, "90071992547409.93 USD", ""},
		{cents + `"amount_string":"12345678901234567890.12","precise_amount":1.2345678901234568e+21`, "12345678901234567890.12 USD", ""},
		{cents + `"amount":100,"precise_amount":4000`, "40.00 USD", ""},

		{cents + `"precise_amount":123456789012345680000`, "1234567890123456800.00 USD", "may have been rounded"},
		{cents + `"precise_amount":1.2345678901234568e+21`, "", "not an exact whole number"},
		{cents + `"precise_amount":-1999`, "-19.99 USD", ""},
		{cents + `"amount":-5`, "-5 USD", ""},
		{cents + `"amount":19.999`, "19.999 USD", ""},
		{usd + `"precise_amount":1999`, "1999 minor units of USD", ""},
		{usd + `"precise_amount":1999,"precision":0`, "1999 minor units of USD", ""},
		{usd + `"precise_amount":1999,"amount_string":"19.99"`, "19.99 USD", ""},
		{usd + `"amount":"250.00"`, "250.00 USD", ""},
		{usd + `"amount":0.30000000000000004`, "0.30000000000000004 USD", "may have been rounded"},
		{usd + `"amount":1999`, "1999", "whether these are major or minor units of USD"},
		{usd + `"amount_string":"soon"`, "", "not a decimal number"},
		{cents + `"precise_amount":` + strings.Repeat("7", 300), "", "too long"},
		{usd + `"amount":{"value":5}`, "", ""},
		{usd + `"amount":null`, "", ""},
		{usd + `"balance":5`, "", ""},
	} {
		shown := balance.ShowAmount(eventlog.BlnkSource, []byte("{"+c.members+"}"))
		assert.Equal(t, c.text, shown.Text, c.members)
		assert.Contains(t, shown.Doubt, c.doubt, c.members)
		assert.Equal(t, c.doubt == "", shown.Doubt == "", "%s: %s", c.members, shown.Doubt)
	}
	for _, data := range []string{"", "1999", `"amount"`, "[1]", "null"} {
		assert.Zero(t, balance.ShowAmount("", []byte(data)), data)
	}
}
