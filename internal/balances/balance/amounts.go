package balance

import (
	"cmp"
	"errors"
	"fmt"
	"math/big"
	"strconv"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// blnkPlaces is the finest precision at which the amount_string of Blnk is exact.
const blnkPlaces = 1e16

// minorUnits returns the amount in minor units, from the first of amount_string, precise_amount and amount that is
// exact. If one of the first two is given but unusable, it does not fall back to amount, which on a partial commit
// can be the amount of the whole hold.
func (d *transactionData) minorUnits() (units *big.Int, err error) {
	if !rawjson.IsAbsent(d.amountString) {
		units, err = d.scaled("amount_string", d.amountString)
	}
	switch {
	case units != nil:
		units = d.refine(units)
	case !rawjson.IsAbsent(d.precise):
		if units, err = amount.ParseInteger(d.precise); err != nil {
			return nil, fmt.Errorf("precise_amount: %w", err)
		}
		err = checkUnrounded("precise_amount", d.precise)
	case err != nil:
	case !rawjson.IsAbsent(d.amount):
		units, err = d.scaled("amount", d.amount)
		err = cmp.Or(err, checkUnrounded("amount", d.amount))
	default:
		err = errors.New("there is no amount_string, precise_amount or amount")
	}
	switch {
	case err != nil:
		return nil, err
	case units.Sign() < 0:
		return nil, errors.New("the amount is negative; swap source and destination instead")
	case units.BitLen() > maxBits:
		return nil, errors.New("the amount has more than 1,000 digits")
	default:
		return units, nil
	}
}

// refine fixes an amount_string that Blnk has rounded to 16 decimal places. It returns precise_amount instead of
// units if precise_amount rounds to units and cannot itself have been rounded by a float.
func (d *transactionData) refine(units *big.Int) *big.Int {
	precision, _ := amount.ParsePrecision(d.precision) // units were made with it
	if precision.Cmp(big.NewInt(blnkPlaces)) <= 0 {
		return units
	}
	precise, err := amount.ParseInteger(d.precise)
	if err != nil || mayBeRounded(precise) {
		return units
	}
	step := new(big.Int).Quo(precision, big.NewInt(blnkPlaces))
	off := new(big.Int).Sub(precise, units)
	if !isMultiple(units, precision) || off.Lsh(off, 1).CmpAbs(step) > 0 {
		return units
	}
	return precise
}

// mayBeRounded reports whether n is beyond 2^53 and has exactly the digits that the nearest float64 is printed
// with.
func mayBeRounded(n *big.Int) bool {
	nearest, _ := n.Float64()
	return n.BitLen() > 53 && strconv.FormatFloat(nearest, 'f', -1, 64) == n.String()
}

// checkUnrounded refuses a number that has an exponent and a long mantissa, which is how a float is written after
// it has been rounded.
func checkUnrounded(name string, value []byte) error {
	if mantissa, _, scaled := strings.Cut(strings.ToLower(string(value)), "e"); scaled && len(mantissa) > 16 {
		return fmt.Errorf("%s: has been rounded by a float; send every digit", name)
	}
	return nil
}

func (d *transactionData) scaled(name string, value []byte) (*big.Int, error) {
	if rawjson.IsAbsent(d.precision) {
		return nil, fmt.Errorf("%s: is ambiguous without precision; add that, or precise_amount", name)
	}
	precision, err := amount.ParsePrecision(d.precision)
	if err != nil {
		return nil, fmt.Errorf("precision: %w", err)
	}
	major, err := amount.Parse(value)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	units, whole := major.Times(precision)
	if !whole {
		return nil, fmt.Errorf("%s: is finer than the precision", name)
	}
	return units, nil
}

// rounding says why the units may not be the ledger's exact amount, and is empty if they are.
func (d *transactionData) rounding(units *big.Int) string {
	const doubt = "the amount may have been rounded, because "
	precise, _ := amount.ParseInteger(d.precise)
	precision, _ := amount.ParsePrecision(d.precision)
	_, unusable := d.scaled("amount_string", d.amountString)
	switch {
	case unusable == nil:
		// The decimal places beyond 16 can be trusted only if there is a precise_amount that no float has rounded.
		finer := precision.Cmp(big.NewInt(blnkPlaces)) > 0
		if d.fromBlnk && finer && (precise == nil || mayBeRounded(precise)) && isMultiple(units, precision) {
			return doubt + "Blnk rounds amount_string to 16 places, and precise_amount above 2^53"
		}
	case precise != nil:
		if mayBeRounded(precise) && d.precise[0] != '"' && (d.fromBlnk || hasFloatDigits(d.precise)) {
			return doubt + "precise_amount is above 2^53 and has only the digits that a float keeps"
		}
	case d.amount[0] != '"' && hasFloatDigits(d.amount):
		return doubt + "amount has all the digits that a float can keep, and there is no precise_amount"
	}
	return ""
}

// isMultiple reports whether the amount has only zeros beyond 16 decimal places.
func isMultiple(units, precision *big.Int) bool {
	step := new(big.Int).Quo(precision, big.NewInt(blnkPlaces))
	return new(big.Int).Rem(units, step).Sign() == 0
}

// hasFloatDigits reports whether a number has 16 or 17 significant digits, as a float that was rounded does.
func hasFloatDigits(number []byte) bool {
	mantissa, _, _ := strings.Cut(strings.ToLower(string(number)), "e")
	digits := len(strings.Trim(strings.Replace(mantissa, ".", "", 1), "-0"))
	return digits == 16 || digits == 17
}
