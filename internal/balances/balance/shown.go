package balance

import (
	"cmp"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// maxShown bounds the text of a ShownAmount. A longer one is left out, because the start of an amount is another amount.
const maxShown = 200

// A ShownAmount is an event's amount for people to read. It is zero if the event has none.
type ShownAmount struct {
	// Text is exact, such as "19.99 USD".
	Text string
	// Doubt says why Text may not be the amount that the ledger meant.
	Doubt string
}

// ShowAmount returns the amount in the data of an event from the source. Where the balances would count an amount, it
// is that one. It never takes a precision from the currency, since ledgers differ in that.
func ShowAmount(source string, data []byte) ShownAmount {
	if !rawjson.IsObject(data) {
		return ShownAmount{}
	}
	d := transactionData{
		amountString: rawjson.Field(data, "amount_string"), precise: rawjson.Field(data, "precise_amount"), amount: rawjson.Field(data, "amount"),
		precision: rawjson.Field(data, "precision"), fromBlnk: source == eventlog.BlnkSource,
	}
	shown := d.show(readUnit(rawjson.Field(data, "currency"), d.precision))
	if len(shown.Text) > maxShown {
		return ShownAmount{Doubt: "the amount is too long to show"}
	}
	return shown
}

func (d *transactionData) show(unit Unit) ShownAmount {
	units, err := d.minorUnits()
	switch {
	case err == nil && (unit.Precision != nil || rawjson.IsAbsent(d.amountString)):
		return ShownAmount{Text: amount.Format(units, unit.Precision, unit.Currency), Doubt: d.rounding(units)}
	case !rawjson.IsAbsent(d.amountString):
		return inMajorUnits(d.amountString, unit)
	case !rawjson.IsAbsent(d.precise):
		units, err := amount.ParseInteger(d.precise)
		if cmp.Or(err, checkUnrounded("precise_amount", d.precise)) != nil {
			return ShownAmount{Doubt: "precise_amount is not an exact whole number"}
		}
		return ShownAmount{Text: amount.Format(units, unit.Precision, unit.Currency), Doubt: d.rounding(units)}
	default:
		return d.showPlainAmount(unit)
	}
}

// showPlainAmount shows the member "amount", which some ledgers give in major units and others in minor units. Only a
// precision or a decimal point tells them apart.
func (d *transactionData) showPlainAmount(unit Unit) ShownAmount {
	text, isNumber := numberText(d.amount)
	if !isNumber {
		return ShownAmount{}
	}
	hasFraction := strings.Contains(text, ".") && !strings.ContainsAny(text, "eE")
	if unit.Precision == nil && !hasFraction {
		units := "major or minor units"
		if unit.Currency != "" {
			units += " of " + unit.Currency
		}
		return ShownAmount{Text: text, Doubt: "the event does not say whether these are " + units}
	}
	shown := inMajorUnits(d.amount, unit)
	if d.amount[0] != '"' && hasFloatDigits(d.amount) {
		shown.Doubt = "the amount may have been rounded by a float"
	}
	return shown
}

// inMajorUnits shows a number with the digits that it was published with.
func inMajorUnits(value []byte, unit Unit) ShownAmount {
	text, isNumber := numberText(value)
	if !isNumber {
		return ShownAmount{Doubt: "the amount is not a decimal number"}
	}
	return ShownAmount{Text: strings.TrimSpace(text + " " + unit.Currency)}
}

// numberText returns a JSON number, or the number in a JSON string, as it was published.
func numberText(value []byte) (text string, isNumber bool) {
	text, isString := rawjson.Text(value)
	if !isString {
		text = string(value)
	}
	_, err := amount.Parse(value)
	return text, err == nil
}
