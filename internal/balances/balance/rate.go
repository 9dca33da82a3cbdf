package balance

import (
	"fmt"
	"math/big"
	"strconv"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// hasRate reports whether the transaction has an exchange rate. To Blnk, 0 means 1.
func (d *transactionData) hasRate() bool {
	if rawjson.IsAbsent(d.rate) || string(d.rate) == "1" {
		return false
	}
	rate, err := amount.ParseInteger(d.rate)
	return err != nil || (rate.Sign() != 0 && rate.Cmp(big.NewInt(1)) != 0)
}

// convert returns what a transaction with a rate credits its destination with, or
// nil if that is the amount itself. The doubt is empty if the result is certain.
//
// Only Blnk's meaning of a rate is known. Before 0.15 it multiplies in binary floating
// point and cuts the fraction off, so that 10000 at the rate 0.7 is 6999. The
// balances must equal Blnk's, so convert calculates in the same way.
func (d *transactionData) convert(units *big.Int, eventType string) (converted *big.Int, doubt string) {
	decimal, err := amount.Parse(d.rate)
	if err != nil {
		return nil, fmt.Sprintf("the rate was not applied, because it %v", err)
	}
	rate, err := strconv.ParseFloat(decimal.String(), 64)
	switch {
	case err != nil || rate <= 0 || rate > 1e30:
		return nil, fmt.Sprintf("the rate %.40s was not applied, because it is out of range", d.rate)
	case !d.fromBlnk:
		return nil, fmt.Sprintf("the rate %.40s was not applied; publish one transaction for each currency, or balance.updated", d.rate)
	case eventType != typeApplied:
		return nil, fmt.Sprintf("the rate %.40s was not applied to a hold, so the destination's inflight figures may differ from Blnk's", d.rate)
	}
	converted, _ = new(big.Float).Mul(new(big.Float).SetInt(units), big.NewFloat(rate)).Int(nil)
	if exact, whole := decimal.Times(units); !whole || exact.Cmp(converted) != 0 {
		doubt = fmt.Sprintf("at the rate %.40s the destination's amount was cut to %.40s, as Blnk cuts it", d.rate, converted.String())
	}
	return converted, doubt
}
