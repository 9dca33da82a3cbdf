package blnkdb

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

const (
	typeCreated = "balance.created"
	typeUpdated = "balance.updated"
)

// sentStatuses are those of the rows for which Blnk sends a webhook.
func sentStatuses() []string { return []string{"APPLIED", "INFLIGHT", "VOID", "REJECTED"} }

// Gives reports whether events of the type come from the database, so that Blnk's
// own webhook about one would only be a less exact copy.
func Gives(eventType string) bool {
	status, isTransaction := strings.CutPrefix(eventType, "transaction.")
	return eventType == typeCreated || (isTransaction && slices.Contains(sentStatuses(), strings.ToUpper(status)))
}

// AsBlnkSends narrows a subscription that names no types to those that Blnk's own global webhook has.
func AsBlnkSends(s endpoint.Subscription) endpoint.Subscription {
	if len(s.Events) == 0 {
		s.Except = []string{typeUpdated, "balance.snapshot", "transaction.queued"}
	}
	return s
}

// eventType is empty for a row that is not an event, such as a QUEUED one.
func (r *transactionRow) eventType() string {
	if !slices.Contains(sentStatuses(), strings.ToUpper(r.Status)) {
		return ""
	}
	return "transaction." + strings.ToLower(r.Status)
}

// eventID is the one that /ingest/blnk gives the same transaction.
func (r *transactionRow) eventID() string { return r.eventType() + ":" + r.TransactionID }

// transactionData has the members of Blnk's global webhook, in its order.
type transactionData struct {
	AllowOverdraft bool           `json:"allow_overdraft"`
	Amount         jsontext.Value `json:"amount"`
	AmountString   string         `json:"amount_string"`
	Atomic         bool           `json:"atomic"`
	Created        time.Time      `json:"created_at"`
	Currency       string         `json:"currency"`
	Description    string         `json:"description,omitzero"`
	Destination    string         `json:"destination,omitzero"`
	Effective      time.Time      `json:"effective_date,omitzero"`
	Hash           string         `json:"hash"`
	Inflight       bool           `json:"inflight"`
	// The row does not have these two dates, the overdraft limit or skip_queue, so they stay zero.
	InflightCommit time.Time      `json:"inflight_commit_date"`
	InflightExpiry time.Time      `json:"inflight_expiry_date"`
	MetaData       jsontext.Value `json:"meta_data,omitempty"`
	OverdraftLimit int            `json:"overdraft_limit"`
	Parent         string         `json:"parent_transaction"`
	PreciseAmount  *big.Int       `json:"precise_amount,omitzero"`
	Precision      *big.Int       `json:"precision"`
	Rate           jsontext.Value `json:"rate,omitzero"`
	Reference      string         `json:"reference"`
	Scheduled      time.Time      `json:"scheduled_for"`
	SkipQueue      bool           `json:"skip_queue"`
	Source         string         `json:"source,omitzero"`
	Status         string         `json:"status"`
	TransactionID  string         `json:"transaction_id"`
	// Omitted names the members that were left out to make the event fit.
	Omitted []string `json:"omitted,omitempty"`
}

// event returns the row's event. With short, it leaves out the members whose size has no limit.
func (r *transactionRow) event(short bool) (event.Event, error) {
	flag := func(name string) bool { return string(rawjson.Field([]byte(r.MetaData), name)) == "true" }
	status := strings.ToUpper(r.Status)
	d := transactionData{
		AllowOverdraft: flag("allow_overdraft"), Atomic: flag("atomic"), Inflight: status == "INFLIGHT" || (status == "REJECTED" && flag("inflight")),
		Currency: r.Currency, Description: r.Description, Destination: r.Destination, Hash: r.Hash, MetaData: jsontext.Value(r.MetaData),
		Parent: r.Parent, Reference: r.Reference, Source: r.Source, Status: r.Status, TransactionID: r.TransactionID,
		Created: readTime(r.Created), Effective: readTime(r.Effective), Scheduled: readTime(r.Scheduled),
	}
	if r.MetaData == "" {
		d.MetaData = nil
	}
	if short {
		d.MetaData, d.Description, d.Omitted = nil, "", []string{"description", "meta_data"}
	}
	if r.TransactionID == "" {
		return event.Event{}, errors.New("it has no transaction_id")
	}
	if err := r.readAmounts(&d); err != nil {
		return event.Event{}, err
	}
	return newEvent(r.eventID(), r.eventType(), d)
}

func (r *transactionRow) readAmounts(d *transactionData) (err error) {
	if d.Precision, err = amount.ParseInteger([]byte(cmp.Or(r.Precision, "0"))); err != nil {
		return fmt.Errorf("precision: %w", err)
	}
	if r.PreciseAmount != "" {
		if d.PreciseAmount, err = amount.ParseInteger([]byte(r.PreciseAmount)); err != nil {
			return fmt.Errorf("precise_amount: %w", err)
		}
	}
	if d.AmountString, err = r.majorAmount(d.PreciseAmount, d.Precision); err != nil {
		return fmt.Errorf("amount: %w", err)
	}
	d.Amount = jsontext.Value(cmp.Or(d.AmountString, "null"))
	if r.Rate != "" {
		rate, err := amount.Parse([]byte(r.Rate))
		if err != nil {
			return fmt.Errorf("rate: %w", err)
		}
		d.Rate = jsontext.Value(rate.String())
	}
	return nil
}

// majorAmount returns the amount in major units, or "" if the row has no amount at all. It
// calculates the amount again where that is exact, because Blnk has rounded the row's.
func (r *transactionRow) majorAmount(units, precision *big.Int) (string, error) {
	const blnkPlaces = 16
	if units != nil && precision.Sign() > 0 {
		major := new(big.Rat).SetFrac(units, precision)
		if places, exact := major.FloatPrec(); exact {
			return major.FloatString(places), nil
		}
		if r.Amount == "" {
			return major.FloatString(blnkPlaces), nil
		}
	}
	text := cmp.Or(r.Amount, r.PreciseAmount) // to Blnk, a precision of 0 means 1
	if text == "" {
		return "", nil
	}
	major, err := amount.Parse([]byte(text))
	if err != nil {
		return "", err
	}
	return major.String(), nil
}

// A balanceState is the part of a balance that events are about.
type balanceState struct {
	version int64
	values  balance.Values
}

func (r *balanceRow) state() (s balanceState, err error) {
	for i, text := range r.Figures {
		if s.values[i], err = amount.ParseInteger([]byte(cmp.Or(text, "0"))); err != nil {
			return s, fmt.Errorf("%s: %w", balance.FieldNames()[i], err)
		}
	}
	version, err := amount.ParseInteger([]byte(cmp.Or(r.Version, "0")))
	if err != nil {
		return s, fmt.Errorf("version: %w", err)
	}
	s.version = version.Int64()
	if r.BalanceID == "" {
		return s, errors.New("it has no balance_id")
	}
	return s, balance.CheckID(r.BalanceID)
}

// createdData has the members of Blnk's own balance.created, in its order.
type createdData struct {
	AllocationStrategy string         `json:"allocation_strategy,omitzero"`
	Balance            *big.Int       `json:"balance"`
	BalanceID          string         `json:"balance_id"`
	Created            time.Time      `json:"created_at"`
	Credit             *big.Int       `json:"credit_balance"`
	Currency           string         `json:"currency"`
	Debit              *big.Int       `json:"debit_balance"`
	Identity           string         `json:"identity_id"`
	Indicator          string         `json:"indicator,omitzero"`
	Inflight           *big.Int       `json:"inflight_balance"`
	InflightCredit     *big.Int       `json:"inflight_credit_balance"`
	InflightDebit      *big.Int       `json:"inflight_debit_balance"`
	InflightExpires    time.Time      `json:"inflight_expires_at"`
	Ledger             string         `json:"ledger_id"`
	MetaData           jsontext.Value `json:"meta_data"`
	TrackFundLineage   bool           `json:"track_fund_lineage"`
	Version            int64          `json:"version"`
	Omitted            []string       `json:"omitted,omitempty"`
}

func (r *balanceRow) createdEvent(s balanceState, short bool) (event.Event, error) {
	v := s.values
	d := createdData{
		AllocationStrategy: r.AllocationStrategy, BalanceID: r.BalanceID, Created: readTime(r.Created), Currency: r.Currency,
		Identity: r.Identity, Indicator: r.Indicator, Ledger: r.Ledger, MetaData: jsontext.Value(cmp.Or(r.MetaData, "null")),
		TrackFundLineage: r.TrackFundLineage == "t", Version: s.version,
		Balance: v[balance.Net], Credit: v[balance.Credit], Debit: v[balance.Debit],
		Inflight: v[balance.InflightNet], InflightCredit: v[balance.InflightCredit], InflightDebit: v[balance.InflightDebit],
	}
	if short {
		d.MetaData, d.Omitted = jsontext.Value("null"), []string{"meta_data"}
	}
	return newEvent(typeCreated+":"+r.BalanceID, typeCreated, d)
}

// updatedData has no meta_data, which PostgreSQL leaves out of an update if it is large.
type updatedData struct {
	BalanceID string `json:"balance_id"`
	balance.Figures
	Version   int64  `json:"version"`
	Currency  string `json:"currency"`
	Ledger    string `json:"ledger_id"`
	Identity  string `json:"identity_id,omitzero"`
	Indicator string `json:"indicator,omitzero"`
}

// updatedEvent gives the same id to the same state and salt. A version alone is not
// enough, since a restored database uses it again and a correction by hand keeps it.
func (r *balanceRow) updatedEvent(s balanceState, salt string) (event.Event, error) {
	d := updatedData{
		BalanceID: r.BalanceID, Figures: s.values.Figures(), Version: s.version,
		Currency: r.Currency, Ledger: r.Ledger, Identity: r.Identity, Indicator: r.Indicator,
	}
	digest := sha256.Sum256(fmt.Append(nil, salt, d.Figures))
	return newEvent(fmt.Sprintf("%s:%s:%d:%x", typeUpdated, r.BalanceID, s.version, digest[:6]), typeUpdated, d)
}

func newEvent[Data any](id, eventType string, data Data) (event.Event, error) {
	text, err := json.Marshal(data, rawjson.Lenient)
	if err != nil {
		return event.Event{}, fmt.Errorf("encode it: %w", err)
	}
	return event.Event{Source: eventlog.BlnkSource, ID: id, Type: eventType, Data: text}, nil
}

// readTime reads a timestamp, which is in UTC with or without its zone. One that
// RFC 3339 cannot write, such as infinity, is the zero time, as NULL is.
func readTime(text string) time.Time {
	t, _ := time.Parse("2006-01-02 15:04:05.999999", strings.TrimSuffix(text, "+00"))
	return t
}
