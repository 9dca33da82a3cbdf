package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math/big"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// monitorFlags are the flags for a monitor's settings.
type monitorFlags struct {
	balance, description, metaData, trigger string
	when                                    conditionFlag
	precision                               precisionFlag
}

func (f *monitorFlags) register(set *pflag.FlagSet) {
	set.StringVar(&f.balance, "balance", "", "the `id` of the balance to watch")
	set.Var(&f.when, "when", "when to alert, such as 'balance < 100.50'; the amount is in major units, such as dollars")
	set.Var(&f.precision, "precision", "the minor units in a major one, such as 100 for cents; by default that of the balance's events")
	set.Var(newChoice(&f.trigger, monitor.Edge, monitor.Level), "trigger", "edge alerts when the condition becomes true, and level on every change while it is true (a new monitor has edge)")
	set.StringVar(&f.description, "description", "", "a note")
	set.StringVar(&f.metaData, "meta-data", "", "a `JSON` object, which each alert repeats")
}

// applyTo changes the fields of spec whose flags were given.
func (f *monitorFlags) applyTo(ctx context.Context, o *operator, spec *client.MonitorSpec) (err error) {
	if o.flags.Changed("balance") && f.balance == "" {
		return usagef("--balance is empty; give the id of a balance")
	}
	if o.flags.Changed("meta-data") {
		spec.MetaData, err = filterJSON("--meta-data", cmp.Or(f.metaData, "null"))
		if err != nil {
			return err
		}
	}
	if o.flags.Changed("description") {
		spec.Description = f.description
	}
	precision := cmp.Or(f.precision.value, spec.Condition.Precision)
	if o.flags.Changed("when") {
		spec.Condition = f.when.condition
	}
	spec.BalanceID, spec.Trigger = cmp.Or(f.balance, spec.BalanceID), cmp.Or(f.trigger, spec.Trigger)
	if precision == nil {
		precision, err = precisionOf(ctx, o, spec.BalanceID)
	}
	spec.Condition.Precision = precision
	if p := f.precision.value; p != nil && strings.TrimRight(p.String(), "0") != "1" {
		o.warn([]string{fmt.Sprintf("--precision %s means that %[1]s minor units make a major one; for two decimal places, write 100", p)})
	}
	return err
}

// precisionOf returns the precision that a balance's events have given. It is never guessed, because a wrong one
// would move the threshold a hundredfold.
func precisionOf(ctx context.Context, o *operator, id string) (*big.Int, error) {
	b, err := o.Balance(ctx, id)
	if err != nil && !hasStatus(err, http.StatusNotFound) {
		return nil, err
	}
	if b.Precision == nil {
		return nil, usagef("no event of the tenant %q has given the precision of the balance %.80q; add --precision, such as 100 for cents", o.tenant(), id)
	}
	return b.Precision, nil
}

// A conditionFlag is a comparison such as "balance < 100.50". The field may be left out, and is then the balance.
type conditionFlag struct {
	text      string
	condition client.ConditionSpec
}

var (
	comparison   = regexp.MustCompile(`^([A-Za-z_ -]*)(<=|>=|==|!=|<>|<|>|=)(.*)$`)
	plainDecimal = regexp.MustCompile(`^(?:\+|(-))?0*(\d+(?:\.\d+)?)$`)
)

func (f *conditionFlag) String() string { return f.text }
func (f *conditionFlag) Type() string   { return "condition" }

func (f *conditionFlag) Set(text string) error {
	parts := comparison.FindStringSubmatch(strings.TrimSpace(text))
	if parts == nil {
		return fmt.Errorf("%.60q is not a condition such as 'balance < 100.50'; put it in quotes, so that the shell leaves < and > alone", text)
	}
	words := strings.Fields(strings.ReplaceAll(strings.ToLower(parts[1]), "-", " "))
	field := cmp.Or(strings.Join(words, "_"), "balance")
	if !slices.Contains(balance.FieldNames(), field) {
		return notOneOf(field, balance.FieldNames())
	}
	value := strings.TrimSpace(parts[3])
	number := plainDecimal.FindStringSubmatch(value)
	if number == nil {
		return fmt.Errorf("%.40q is not an amount such as 1000.50; write it with a decimal point, and without commas or a currency", value)
	}
	f.text = text
	f.condition = client.ConditionSpec{Field: field, Operator: strings.Replace(parts[2], "<>", "!=", 1), Value: json.Number(number[1] + number[2])}
	return nil
}

// A precisionFlag is a number of minor units of any size. Its value is nil until it is set.
type precisionFlag struct{ value *big.Int }

func (f *precisionFlag) Type() string { return "number" }

func (f *precisionFlag) String() string {
	if f.value == nil {
		return ""
	}
	return f.value.String()
}

func (f *precisionFlag) Set(text string) (err error) {
	f.value, err = amount.ParsePrecision([]byte(strings.TrimSpace(text)))
	if err != nil {
		return fmt.Errorf("%.40q is not a whole number above 0, such as 100 for cents", text)
	}
	return nil
}
