package blnkdb

import (
	"slices"
	"strconv"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
)

// A transactionRow is a row of blnk.transactions, with each column as PostgreSQL
// prints it. A column that is NULL, or that this version of Blnk lacks, is empty.
type transactionRow struct {
	ID                                         int64
	TransactionID, Parent, Source, Destination string
	Status, Reference, Description, Hash       string
	Amount, PreciseAmount, Precision           string
	Currency, Rate                             string
	Created, Scheduled, Effective              string
	MetaData                                   string
}

// column returns where a column's text goes, or nil for one that is not needed.
func (r *transactionRow) column(name string) *string {
	switch name {
	case "transaction_id":
		return &r.TransactionID
	case "parent_transaction":
		return &r.Parent
	case "source":
		return &r.Source
	case "destination":
		return &r.Destination
	case "status":
		return &r.Status
	case "reference":
		return &r.Reference
	case "description":
		return &r.Description
	case "hash":
		return &r.Hash
	case "amount":
		return &r.Amount
	case "precise_amount":
		return &r.PreciseAmount
	case "precision":
		return &r.Precision
	case "currency":
		return &r.Currency
	case "rate":
		return &r.Rate
	case "created_at":
		return &r.Created
	case "scheduled_for":
		return &r.Scheduled
	case "effective_date":
		return &r.Effective
	case "meta_data":
		return &r.MetaData
	default:
		return nil
	}
}

func (r *transactionRow) id() *int64 { return &r.ID }

// A balanceRow is a row of blnk.balances, in the same way.
type balanceRow struct {
	ID                 int64
	BalanceID, Version string
	// Figures are in the order of balance.FieldNames.
	Figures                               [6]string
	Currency, Ledger, Identity, Indicator string
	Created, MetaData                     string
	TrackFundLineage, AllocationStrategy  string
}

func (r *balanceRow) column(name string) *string {
	switch name {
	case "balance_id":
		return &r.BalanceID
	case "version":
		return &r.Version
	case "currency":
		return &r.Currency
	case "ledger_id":
		return &r.Ledger
	case "identity_id":
		return &r.Identity
	case "indicator":
		return &r.Indicator
	case "created_at":
		return &r.Created
	case "meta_data":
		return &r.MetaData
	case "track_fund_lineage":
		return &r.TrackFundLineage
	case "allocation_strategy":
		return &r.AllocationStrategy
	}
	if i := slices.Index(balance.FieldNames(), name); i >= 0 {
		return &r.Figures[i]
	}
	return nil
}

func (r *balanceRow) id() *int64 { return &r.ID }

// A row is a *transactionRow or a *balanceRow.
type row interface {
	column(name string) *string
	id() *int64
}

// rowOverhead is about what a row takes in memory besides its text.
const rowOverhead = 400

// setColumn stores one column's text in the row, and returns the bytes that it has kept.
func setColumn(r row, name string, text []byte) int {
	if name == "id" {
		*r.id(), _ = strconv.ParseInt(string(text), 10, 64) // the layout says that it is a whole number
	} else if field := r.column(name); field != nil {
		*field = string(text)
		return len(text)
	}
	return 0
}
