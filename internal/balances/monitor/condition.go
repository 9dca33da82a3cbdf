package monitor

import (
	"encoding/json"
	"math/big"
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// A Condition compares one figure of a balance with a threshold.
type Condition struct {
	Value     json.RawMessage `json:"value" doc:"The threshold in major units."`
	Precision *big.Int        `json:"precision"`
	// Threshold is Value × Precision, exactly.
	Threshold *big.Int `json:"precise_value"`
	Field     string   `json:"field"`
	Operator  string   `json:"operator"`
}

// A ConditionSpec is a Condition as a caller gives it. Its numbers may be strings.
type ConditionSpec struct {
	Field     string          `json:"field"`
	Operator  string          `json:"operator"`
	Value     json.RawMessage `json:"value"`
	Precision json.RawMessage `json:"precision"`
}

func operators() []string { return []string{"<", "<=", ">", ">=", "=", "==", "!="} }

func (s ConditionSpec) parse() (Condition, error) {
	precision, precisionErr := amount.ParsePrecision(s.Precision)
	value, valueErr := amount.Parse(s.Value)
	err := field.Join(
		field.InvalidIf(!slices.Contains(balance.FieldNames(), s.Field), "condition.field", "%.40q is not one of %s", s.Field, strings.Join(balance.FieldNames(), ", ")),
		field.InvalidIf(!slices.Contains(operators(), s.Operator), "condition.operator", "%.40q is not one of %s", s.Operator, strings.Join(operators(), " ")),
		field.InvalidIf(rawjson.IsAbsent(s.Value), "condition.value", "is required"),
		field.InvalidIf(rawjson.IsAbsent(s.Precision), "condition.precision", "is required, such as 100 for cents"),
		field.In("condition.precision", precisionErr),
		field.In("condition.value", valueErr),
	)
	if precisionErr != nil || valueErr != nil {
		return Condition{}, err
	}
	threshold, whole := value.Times(precision)
	err = field.Join(err, field.InvalidIf(!whole, "condition.value", "%s is finer than the precision %s", value, precision))
	if err != nil {
		return Condition{}, err
	}
	return Condition{Value: []byte(value.String()), Precision: precision, Threshold: threshold, Field: s.Field, Operator: s.Operator}, nil
}

// Holds reports whether the values meet the condition.
func (c Condition) Holds(values balance.Values) bool {
	switch order := values[slices.Index(balance.FieldNames(), c.Field)].Cmp(c.Threshold); {
	case c.Operator == "!=":
		return order != 0
	case order == 0:
		return strings.HasSuffix(c.Operator, "=")
	case order < 0:
		return c.Operator[0] == '<'
	default:
		return c.Operator[0] == '>'
	}
}

func (c Condition) equal(other Condition) bool {
	return c.Field == other.Field && c.Operator == other.Operator && c.Threshold.Cmp(other.Threshold) == 0
}
