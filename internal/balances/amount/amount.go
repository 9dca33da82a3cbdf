// Package amount does exact arithmetic on the numbers in events and requests.
// Nothing in it is a float, and nothing is rounded.
package amount

import (
	"errors"
	"fmt"
	"math/big"
	"strconv"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// maxDigits bounds a number's length and its exponent, and so the cost of calculating with it.
const maxDigits = 1000

// int64Digits is how many digits always fit an int64, with which parsing is several times quicker.
const int64Digits = 18

// A Decimal is digits × 10^exponent.
type Decimal struct {
	digits   *big.Int
	exponent int
}

// Parse reads a JSON number, or a JSON string that contains one.
func Parse(value []byte) (Decimal, error) {
	text, quoted := rawjson.Text(value)
	if !quoted {
		text = string(value)
	}
	if len(text) > maxDigits {
		return Decimal{}, fmt.Errorf("has more than %d digits", maxDigits)
	}
	var d Decimal
	mantissa := text
	if i := strings.IndexAny(text, "eE"); i >= 0 {
		exponent, err := strconv.Atoi(text[i+1:])
		if err != nil || exponent < -maxDigits || exponent > maxDigits {
			return Decimal{}, notANumber(text)
		}
		mantissa, d.exponent = text[:i], exponent
	}
	whole, places, pointed := strings.Cut(mantissa, ".")
	if !isDigits(strings.TrimPrefix(whole, "-")) || (pointed && !isDigits(places)) {
		return Decimal{}, notANumber(text)
	}
	d.digits = parseDigits(whole + places)
	d.exponent -= len(places)
	return d, nil
}

// parseDigits takes decimal digits, which may follow a minus sign.
func parseDigits(digits string) *big.Int {
	if len(digits) <= int64Digits {
		small, _ := strconv.ParseInt(digits, 10, 64)
		return big.NewInt(small)
	}
	large, _ := new(big.Int).SetString(digits, 10)
	return large
}

func powerOfTen(exponent int) *big.Int {
	if exponent > int64Digits {
		return new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(exponent)), nil)
	}
	power := int64(1)
	for range exponent {
		power *= 10
	}
	return big.NewInt(power)
}

// ParseInteger is Parse for a number that must be whole.
func ParseInteger(value []byte) (*big.Int, error) {
	d, err := Parse(value)
	if err != nil {
		return nil, err
	}
	if d.exponent == 0 {
		return d.digits, nil
	}
	if n, whole := d.Times(big.NewInt(1)); whole {
		return n, nil
	}
	return nil, errors.New("is not a whole number")
}

// ParsePrecision is Parse for the number of minor units in a major one.
func ParsePrecision(value []byte) (*big.Int, error) {
	n, err := ParseInteger(value)
	if err == nil && n.Sign() <= 0 {
		return nil, errors.New("must be above 0, such as 100 for cents")
	}
	return n, err
}

// Times multiplies d by factor. The product is valid only if whole is true, which means that it has no fraction.
func (d Decimal) Times(factor *big.Int) (product *big.Int, whole bool) {
	product = new(big.Int).Mul(d.digits, factor)
	if d.exponent == 0 {
		return product, true
	}
	scale := powerOfTen(max(d.exponent, -d.exponent))
	if d.exponent > 0 {
		return product.Mul(product, scale), true
	}
	product, remainder := product.QuoRem(product, scale, new(big.Int))
	return product, remainder.Sign() == 0
}

// String formats the number without an exponent or needless zeros.
func (d Decimal) String() string {
	scale := powerOfTen(max(-d.exponent, 0))
	units, _ := d.Times(scale)
	exact := new(big.Rat).SetFrac(units, scale)
	places, _ := exact.FloatPrec()
	return exact.FloatString(places)
}

func isDigits(text string) bool {
	return text != "" && !strings.ContainsFunc(text, func(r rune) bool { return r < '0' || r > '9' })
}

func notANumber(text string) error { return fmt.Errorf("%.40q is not a decimal number", text) }
