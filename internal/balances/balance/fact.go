package balance

import (
	"cmp"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/ledgerhook/ledgerhook/internal/balances/amount"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// The types of event that move a balance.
const (
	typeApplied  = "transaction.applied"
	typeInflight = "transaction.inflight"
	typeVoid     = "transaction.void"
	typeCreated  = "balance.created"
	typeSnapshot = "balance.snapshot"
	typeUpdated  = "balance.updated"
)

const (
	maxID    = 256
	maxHolds = 5000
	// maxBits is the size of a number with 1,000 digits. Together with maxID and maxClaims, it keeps every record
	// small enough for one message.
	maxBits = 3322
	// maxClockLead is how far a publisher's clock may be ahead of the log's.
	maxClockLead = 5 * time.Minute
)

// Concerns reports whether events of the type can move a balance.
func Concerns(eventType string) bool {
	switch eventType {
	case typeApplied, typeInflight, typeVoid, typeCreated, typeSnapshot, typeUpdated:
		return true
	default:
		return false
	}
}

// A Fact is what one event says about balances.
type Fact struct {
	tenant, eventType string
	sequence          uint64
	stored            time.Time
	// key identifies a transaction or a snapshot, so that a repeat of it is not counted again.
	key key
	// generation is not 0 if the event was read from the ledger's database.
	generation int64
	unit       Unit

	// step is set for a transaction, and has no Kind yet. Its Hold is the transaction's own key if the transaction
	// is inflight, and otherwise the key of its parent, if it has one.
	step step
	// parent is the hold key of its parent_transaction, which need not be a hold.
	parent key
	// exchanged is set if the transaction has an exchange rate, which means that the destination has another
	// currency.
	exchanged bool

	// The remaining fields are set for the balance.* types.
	balance  string
	values   Values
	version  *big.Int
	snapshot *snapshot
}

// Read returns the Fact in an event whose type Concerns accepts. An error is the reason to set the event aside.
func Read(entry *eventlog.Entry) (*Fact, error) {
	if !rawjson.IsObject(entry.Event.Data) {
		return nil, errors.New("the data is not an object")
	}
	f := &Fact{tenant: entry.Tenant, eventType: entry.Event.Type, sequence: entry.Sequence, stored: entry.Stored, generation: entry.Generation}
	if strings.HasPrefix(f.eventType, "transaction.") {
		return f, f.readTransaction(entry)
	}
	f.key = eventKey(entry)
	return f, f.readBalance(entry)
}

func eventKey(entry *eventlog.Entry) key { return keyOf(entry.Tenant, "event", entry.WebhookID) }

// transactionData has the members of a transaction that matter here.
type transactionData struct {
	id, parent, source, destination          []byte
	created, scheduled                       []byte
	amountString, precise, amount, precision []byte
	currency, rate                           []byte
	// fromBlnk is set if Blnk sent the event. How Blnk rounds and converts numbers is known, unlike for other
	// ledgers.
	fromBlnk bool
}

func (f *Fact) readTransaction(entry *eventlog.Entry) error {
	d := transactionData{fromBlnk: entry.Event.Source == eventlog.BlnkSource}
	for name, value := range rawjson.Members(entry.Event.Data) {
		switch string(rawjson.Name(name)) {
		case "transaction_id":
			d.id = value
		case "parent_transaction":
			d.parent = value
		case "source":
			d.source = value
		case "destination":
			d.destination = value
		case "created_at":
			d.created = value
		case "scheduled_for":
			d.scheduled = value
		case "amount_string":
			d.amountString = value
		case "precise_amount":
			d.precise = value
		case "amount":
			d.amount = value
		case "precision":
			d.precision = value
		case "currency":
			d.currency = value
		case "rate":
			d.rate = value
		}
	}
	var id, parent string
	var errs [5]error
	id, errs[0] = readID("transaction_id", d.id)
	parent, errs[1] = readID("parent_transaction", d.parent)
	f.step.Source, errs[2] = readID("source", d.source)
	f.step.Destination, errs[3] = readID("destination", d.destination)
	f.unit, f.exchanged = readUnit(d.currency, d.precision), d.hasRate()
	if f.generation != 0 {
		return errors.Join(errs[:]...)
	}
	f.step.Amount, errs[4] = d.minorUnits()
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	f.step.Doubt = d.rounding(f.step.Amount)
	if f.exchanged {
		var doubt string
		f.step.Converted, doubt = d.convert(f.step.Amount, f.eventType)
		f.step.Doubt = cmp.Or(doubt, f.step.Doubt)
	}
	if parent != "" {
		f.parent = holdKey(f.tenant, parent)
	}
	f.step.Sequence = f.sequence
	f.step.Created, f.step.Misdated = d.time(entry)
	if id != "" {
		f.key = keyOf(f.tenant, f.eventType, id)
	} else {
		f.key = eventKey(entry)
	}

	named := f.step.Source != "" || f.step.Destination != ""
	switch {
	case f.eventType == typeInflight && (id == "" || !named):
		return errors.New("an inflight transaction needs a transaction_id, and a source or a destination")
	case f.eventType == typeInflight:
		f.step.Hold = holdKey(f.tenant, id)
	case parent != "":
		f.step.Hold = f.parent
	case f.eventType == typeVoid:
		return errors.New("a void needs the parent_transaction that it releases")
	case !named:
		return errors.New("the transaction has no source, destination or parent_transaction")
	}
	return nil
}

// time returns when the transaction took effect. The time matters only for comparing with a snapshot, so an
// unreadable one is not an error here: the event's time is used instead, and misdated is set.
func (d *transactionData) time(entry *eventlog.Entry) (at time.Time, misdated bool) {
	at, badCreated := readTime(d.created)
	due, badDue := readTime(d.scheduled)
	misdated = badCreated != nil || badDue != nil
	if misdated || at.IsZero() {
		at = entry.Time().UTC()
	}
	// Blnk keeps the time of creation when it applies a scheduled transaction.
	if due.After(at) {
		at = due
	}
	return at, misdated
}

func (f *Fact) readBalance(entry *eventlog.Entry) (err error) {
	data := entry.Event.Data
	if f.balance, err = readID("balance_id", rawjson.Field(data, "balance_id")); err != nil {
		return err
	}
	if f.balance == "" {
		return errors.New("balance_id: is required")
	}
	f.unit = readUnit(rawjson.Field(data, "currency"), rawjson.Field(data, "precision"))
	f.values = zero()
	for i, name := range FieldNames() {
		if value := rawjson.Field(data, name); !rawjson.IsAbsent(value) {
			if f.values[i], err = amount.ParseInteger(value); err != nil {
				return fmt.Errorf("%s: %w; it is in minor units", name, err)
			}
			if err := checkUnrounded(name, value); err != nil {
				return err
			}
		}
	}
	switch {
	case f.eventType == typeUpdated, f.eventType == typeCreated && f.generation != 0:
		if f.version, err = amount.ParseInteger(rawjson.Field(data, "version")); err != nil {
			return errors.New("version: is required, as a whole number")
		}
	case f.eventType == typeSnapshot:
		return f.readSnapshot(data, entry.Stored)
	}
	return nil
}

func (f *Fact) readSnapshot(data []byte, stored time.Time) (err error) {
	f.snapshot = &snapshot{Sequence: f.sequence}
	if f.snapshot.AsOf, err = readTime(rawjson.Field(data, "as_of")); err != nil {
		return fmt.Errorf("as_of: %w", err)
	}
	// A snapshot dated in the future would seem to include transactions that are still to come, and would freeze
	// the balance until that date.
	if ahead := f.snapshot.AsOf.Sub(stored); ahead > maxClockLead {
		return fmt.Errorf("as_of: is %s after the snapshot was stored; check its time zone", ahead.Round(time.Second))
	}
	holds, err := rawjson.Strings(rawjson.Field(data, "holds"))
	if err != nil || len(holds) > maxHolds {
		return fmt.Errorf("holds: must be an array of up to %d transaction ids", maxHolds)
	}
	for _, id := range holds {
		f.snapshot.Holds = append(f.snapshot.Holds, holdKey(f.tenant, id))
	}
	slices.Sort(f.snapshot.Holds)
	f.snapshot.Holds = slices.Compact(f.snapshot.Holds)
	return nil
}

func readID(name string, value []byte) (string, error) {
	id, ok := rawjson.Text(value)
	if !ok && !rawjson.IsAbsent(value) {
		return "", fmt.Errorf("%s: must be a string", name)
	}
	if err := CheckID(id); err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	return id, nil
}

// CheckID refuses an id that no balance can have.
func CheckID(id string) error {
	if len(id) > maxID || strings.ContainsFunc(id, unicode.IsControl) {
		return fmt.Errorf("must be a string of up to %d bytes, without control characters", maxID)
	}
	return nil
}

func readTime(value []byte) (time.Time, error) {
	if rawjson.IsAbsent(value) {
		return time.Time{}, nil
	}
	text, _ := rawjson.Text(value)
	t, err := time.Parse(time.RFC3339Nano, text)
	t = t.UTC()
	if err != nil || t.Year() < 0 || t.Year() > 9999 {
		return time.Time{}, errors.New("is not an RFC 3339 time")
	}
	return t, nil
}
