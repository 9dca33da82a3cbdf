package amount

import (
	"math/big"
	"strings"
)

// Format returns an amount for people to read, such as "19.99 USD" for 1999 units at the precision 100. It never rounds.
// If precision is nil, or no decimal is exact, the text counts minor units and says so. The currency may be empty.
func Format(units, precision *big.Int, currency string) string {
	inMinorUnits := units.String() + " minor units"
	if units.CmpAbs(big.NewInt(1)) == 0 {
		inMinorUnits = units.String() + " minor unit"
	}
	if currency != "" {
		inMinorUnits += " of " + currency
	}
	if precision == nil || precision.Sign() <= 0 {
		return inMinorUnits
	}
	places, isExact := new(big.Rat).SetFrac(big.NewInt(1), precision).FloatPrec()
	if !isExact {
		return inMinorUnits + " at the precision " + precision.String()
	}
	return strings.TrimSpace(new(big.Rat).SetFrac(units, precision).FloatString(places) + " " + currency)
}
