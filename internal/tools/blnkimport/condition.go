package blnkimport

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/big"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// A blnkCondition keeps its numbers as text, so that none is rounded.
type blnkCondition struct {
	Field     string          `json:"field"`
	Operator  string          `json:"operator"`
	Value     json.RawMessage `json:"value"`
	Precision json.RawMessage `json:"precision"`
	// PreciseValue is the threshold in minor units, and the only number that Blnk compares with.
	// Blnk computes it when the monitor is created, and not again when Value is updated.
	PreciseValue json.RawMessage `json:"precise_value"`
}

// convert returns a condition whose value times its precision is exactly Blnk's
// precise_value, and warns of whatever will look or behave differently.
func (c *blnkCondition) convert() (spec monitor.ConditionSpec, warnings []string, err error) {
	if rawjson.IsAbsent(c.PreciseValue) {
		return spec, nil, errors.New("the threshold is unknown, because Blnk gives no precise_value; create this monitor in Ledgerhook by hand")
	}
	threshold, err := amount.ParseInteger(c.PreciseValue)
	if err != nil {
		return spec, nil, fmt.Errorf("precise_value: %w", err)
	}
	value, precision, ok := inMajorUnits(threshold, c.Precision)
	switch {
	case !ok:
		value, precision = threshold.String(), big.NewInt(1)
		warnings = append(warnings, fmt.Sprintf("the precision %.40s cannot express the threshold that Blnk compares with, which is %s minor units; "+
			"Ledgerhook uses that threshold with the precision 1, although Blnk shows the value %.40s", c.Precision, threshold, c.Value))
	case !c.valueGives(threshold, precision):
		warnings = append(warnings, fmt.Sprintf("Blnk shows the value %.40s but compares with %s, because %s; Ledgerhook uses %s too, so update the monitor there if you meant %.40s",
			c.Value, value, mismatchCause(threshold), value, c.Value))
	}
	if c.Operator == "=" {
		warnings = append(warnings, "the operator = never fires in Blnk, and does fire in Ledgerhook")
	}
	return monitor.ConditionSpec{Field: c.Field, Operator: c.Operator, Value: []byte(value), Precision: []byte(precision.String())}, warnings, nil
}

// inMajorUnits divides the threshold by the precision. It reports false if the precision
// is not a whole number above 0, or if the quotient has no exact decimal form.
func inMajorUnits(threshold *big.Int, rawPrecision json.RawMessage) (value string, precision *big.Int, ok bool) {
	precision, err := amount.ParsePrecision(rawPrecision)
	if err != nil {
		return "", nil, false
	}
	quotient := new(big.Rat).SetFrac(threshold, precision)
	places, exact := quotient.FloatPrec()
	return quotient.FloatString(places), precision, exact
}

// valueGives reports whether the value that Blnk shows agrees with the threshold.
func (c *blnkCondition) valueGives(threshold, precision *big.Int) bool {
	value, err := amount.Parse(c.Value)
	if err != nil {
		return false
	}
	product, whole := value.Times(precision)
	return whole && product.Cmp(threshold) == 0
}

// mismatchCause explains a threshold that is not the value times the precision. Blnk multiplies
// those as floats, and stores the product in 64 bits.
func mismatchCause(threshold *big.Int) string {
	const exactFloatBits = 53
	switch {
	case threshold.CmpAbs(big.NewInt(math.MaxInt64)) >= 0:
		return "the threshold overflowed 64 bits"
	case threshold.BitLen() > exactFloatBits:
		return "it rounded the threshold, or an update did not change it"
	default:
		return "an update in Blnk does not change the threshold"
	}
}
