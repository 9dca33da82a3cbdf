package amount_test

import (
	"math/big"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// Whatever Parse accepts has the value that math/big gives it.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{"0", "-5", "19.99", "100.50", `"0.000000000000000001"`, "1E+21", "12e-1", `"1,000"`, `"1_0"`, `"0x10"`, `"-"`, "true"} {
		f.Add([]byte(seed), uint32(100))
	}
	f.Fuzz(func(t *testing.T, value []byte, precision uint32) {
		if !rawjson.Valid(value) {
			return
		}
		d, err := amount.Parse(value)
		if err != nil {
			return
		}
		text, quoted := rawjson.Text(value)
		if !quoted {
			text = string(value)
		}
		require.Regexp(t, `^-?\d+(\.\d+)?([eE][-+]?\d+)?$`, text)
		want, _ := new(big.Rat).SetString(text)
		spelled, _ := new(big.Rat).SetString(d.String())
		require.Zero(t, want.Cmp(spelled))

		want.Mul(want, big.NewRat(int64(precision), 1))
		product, whole := d.Times(big.NewInt(int64(precision)))
		require.Equal(t, want.IsInt(), whole)
		require.True(t, !whole || product.Cmp(want.Num()) == 0)
	})
}
