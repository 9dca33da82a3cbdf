package balance

import (
	"context"
	"fmt"
	"math/big"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

const maxCurrency = 64

// A Unit says what a balance's figures count. A part that no event has given is zero.
type Unit struct {
	Currency string `json:"currency,omitzero"`
	// Precision is the number of minor units in a major one, such as 100 for cents.
	Precision *big.Int `json:"precision,omitzero"`
}

// readUnit ignores a currency or a precision that it cannot read, since the figures do not depend on them.
func readUnit(currency, precision []byte) (u Unit) {
	if text, _ := rawjson.Text(currency); len(text) <= maxCurrency && CheckID(text) == nil {
		u.Currency = text
	}
	if !rawjson.IsAbsent(precision) {
		if n, err := amount.ParsePrecision(precision); err == nil {
			u.Precision = n
		}
	}
	return u
}

// learnUnit gives the fact's unit to the balances that it names.
func (f *Fold) learnUnit(ctx context.Context, fact *Fact) {
	if fact.balance != "" {
		f.mergeUnit(ctx, fact, fact.balance, fact.unit)
	}
	for _, id := range fact.step.balances() {
		if !fact.exchanged || id == fact.step.Source {
			f.mergeUnit(ctx, fact, id, fact.unit)
		}
	}
}

// mergeUnit fills in the parts of the unit that the balance lacks, and warns if the given unit disagrees with the
// balance's. In a disagreement, a balance.* event wins over a transaction, whichever comes first.
func (f *Fold) mergeUnit(ctx context.Context, fact *Fact, id string, given Unit) {
	var have Unit
	if b := f.balances.get(ctx, f.balances.keyOf(fact.tenant, id)); b != nil {
		have = b.Unit
	}
	own := fact.balance != ""
	if given.Currency != "" && !strings.EqualFold(given.Currency, have.Currency) {
		b := f.touch(ctx, fact.tenant, id)
		if have.Currency != "" {
			f.warnOnce(id, b, twoCurrencies, fact.sequence, fmt.Sprintf("amounts in %s and in %s are added up as if they were one currency", have.Currency, given.Currency))
		}
		if have.Currency == "" || own {
			b.Unit.Currency = given.Currency
		}
	}
	if given.Precision != nil && (have.Precision == nil || given.Precision.Cmp(have.Precision) != 0) {
		b := f.touch(ctx, fact.tenant, id)
		if have.Precision != nil {
			f.warnOnce(id, b, twoPrecisions, fact.sequence, fmt.Sprintf("minor units at the precisions %.40s and %.40s are added up as if they were one unit",
				have.Precision.String(), given.Precision.String()))
		}
		if have.Precision == nil || own {
			b.Unit.Precision = given.Precision
		}
	}
}
