package amount_test

import (
	"math/big"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
)

func TestFormatGivesMajorUnitsOnlyWhenTheyAreExact(t *testing.T) {
	t.Parallel()
	for want, got := range map[string]string{
		"19.99 USD":               amount.Format(big.NewInt(1999), big.NewInt(100), "USD"),
		"-0.05 USD":               amount.Format(big.NewInt(-5), big.NewInt(100), "USD"),
		"20.00":                   amount.Format(big.NewInt(2000), big.NewInt(100), ""),
		"1999 JPY":                amount.Format(big.NewInt(1999), big.NewInt(1), "JPY"),
		"0.375 XAU":               amount.Format(big.NewInt(3), big.NewInt(8), "XAU"),
		"1999 minor units of USD": amount.Format(big.NewInt(1999), nil, "USD"),
		"1 minor unit":            amount.Format(big.NewInt(1), big.NewInt(0), ""),
		"7 minor units of GBP at the precision 240": amount.Format(big.NewInt(7), big.NewInt(240), "GBP"),
	} {
		assert.Equal(t, want, got)
	}
}

func TestAFormattedAmountTimesItsPrecisionIsTheAmount(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		units, _ := new(big.Int).SetString(rapid.StringMatching(`-?[1-9]\d{0,40}`).Draw(t, "units"), 10)
		precision := new(big.Int).Exp(big.NewInt(10), big.NewInt(rapid.Int64Range(0, 24).Draw(t, "places")), nil)
		precision.Lsh(precision, rapid.UintRange(0, 3).Draw(t, "doublings"))
		major, err := amount.Parse([]byte(strings.TrimSuffix(amount.Format(units, precision, "ETH"), " ETH")))
		require.NoError(t, err)
		product, isWhole := major.Times(precision)
		assert.True(t, isWhole)
		assert.Equal(t, units.String(), product.String())
	})
}
