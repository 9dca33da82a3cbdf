// Package balance derives balances from the log, and keeps them in NATS.
//
// A transaction counts once within the horizon, and the order in which events
// come does not change where the balances end. A balance whose opening values
// are not known is never guessed.
package balance

import (
	"crypto/sha256"
	"encoding/base64"
	"math/big"
	"slices"
	"time"
)

// A Field is one of the six figures of a balance.
type Field int

// The fields. The inflight ones are in the same order as the others.
const (
	Net Field = iota
	Credit
	Debit
	InflightNet
	InflightCredit
	InflightDebit
)

// FieldNames returns the names of the fields, in their order.
func FieldNames() []string {
	return []string{"balance", "credit_balance", "debit_balance", "inflight_balance", "inflight_credit_balance", "inflight_debit_balance"}
}

// Values are the six figures in minor units. Its numbers are never changed in place.
type Values [6]*big.Int

func zero() Values {
	n := new(big.Int)
	return Values{n, n, n, n, n, n}
}

func (v *Values) add(field Field, amount *big.Int) { v[field] = new(big.Int).Add(v[field], amount) }

// Equal reports whether all six figures are the same.
func (v Values) Equal(other Values) bool {
	return slices.EqualFunc(v[:], other[:], func(a, b *big.Int) bool { return a.Cmp(b) == 0 })
}

// Figures are Values as users see them: as strings, which no JSON reader rounds.
type Figures struct {
	Balance               string `json:"balance"`
	CreditBalance         string `json:"credit_balance"`
	DebitBalance          string `json:"debit_balance"`
	InflightBalance       string `json:"inflight_balance"`
	InflightCreditBalance string `json:"inflight_credit_balance"`
	InflightDebitBalance  string `json:"inflight_debit_balance"`
}

// Figures formats the values as strings.
func (v Values) Figures() Figures {
	return Figures{
		Balance:               v[0].String(),
		CreditBalance:         v[1].String(),
		DebitBalance:          v[2].String(),
		InflightBalance:       v[3].String(),
		InflightCreditBalance: v[4].String(),
		InflightDebitBalance:  v[5].String(),
	}
}

// A Balance is the stored state of one balance.
type Balance struct {
	// Tenant and ID are for lists, since the key is a hash. They are empty if an earlier release made the last change.
	Tenant string `json:"tenant,omitzero"`
	ID     string `json:"id,omitzero"`
	// Values are only the sum of the movements while the balance is not known.
	Values Values `json:"values"`
	// Opened is the sequence of the event that supplied the opening or absolute values, or 0 if there has been
	// none.
	Opened uint64 `json:"opened,omitzero"`
	// Version is set once balance.updated has been seen. From then on, transactions do not move the balance.
	Version *big.Int `json:"version,omitzero"`
	// Generation is set while the values come from the ledger's own database.
	// Versions are compared only within one generation: see eventlog.GenerationHeader.
	Generation int64 `json:"generation,omitzero"`
	Unit       Unit  `json:"unit,omitzero"`
	// Warnings say why the values may be wrong. Only the first warning of each kind is kept.
	Warnings map[warningKind]string `json:"warnings,omitempty"`
	// Snapshot is the latest balance.snapshot that was applied.
	Snapshot *snapshot `json:"snapshot,omitzero"`
	// Journal is the newest link in the chain of transactions that named the balance.
	Journal link `json:"journal,omitzero"`
	// Fired maps each monitor whose condition was true at the last change to the version of its terms.
	Fired map[string]int `json:"fired,omitempty"`
}

// A snapshot says which transactions and holds the values of a balance.snapshot already include.
type snapshot struct {
	Sequence uint64    `json:"seq"`
	AsOf     time.Time `json:"as_of,omitzero"`
	Holds    []key     `json:"holds,omitempty"` // sorted
}

// A link points at a transaction's record. Its Key may be shortened to the ref.
type link struct {
	Key key `json:"key"`
	// Latest is the latest time of creation in that record and all before it.
	Latest time.Time `json:"latest"`
}

// lists reports whether the snapshot named the hold as open.
func (b *Balance) lists(hold key) bool {
	if b.Snapshot == nil {
		return false
	}
	_, found := slices.BinarySearch(b.Snapshot.Holds, hold)
	return found
}

// includes reports whether the balance's values already reflect the step, so that it must not be applied.
func (b *Balance) includes(s step) bool {
	switch {
	case b.Version != nil:
		return true
	case b.Snapshot == nil:
		return false
	case s.Kind == holding && b.lists(s.Hold):
		return true
	case b.Snapshot.AsOf.IsZero():
		return s.Sequence < b.Snapshot.Sequence
	default:
		return !s.Created.After(b.Snapshot.AsOf)
	}
}

// apply moves the balance, whose id is given, by its part in the step.
func (b *Balance) apply(id string, s step) {
	if b.includes(s) {
		return
	}
	net, credit, debit, amount := InflightNet, InflightCredit, InflightDebit, s.Amount
	switch s.Kind {
	case moving:
		net, credit, debit = Net, Credit, Debit
	case releasing:
		amount = new(big.Int).Neg(amount)
	}
	if s.Source == id {
		b.Values.add(debit, amount)
		b.Values.add(net, new(big.Int).Neg(amount))
	}
	if s.Destination == id {
		if s.Kind == moving && s.Converted != nil {
			amount = s.Converted
		}
		b.Values.add(credit, amount)
		b.Values.add(net, amount)
	}
}

// A key is a hash of a tenant and an id. Unlike the id, which may contain any characters, it is safe to use in a
// subject.
type key string

func keyOf(tenant, kind, id string) key {
	text := make([]byte, 0, 128)
	sum := sha256.Sum256(append(append(append(append(append(text, tenant...), '.'), kind...), '.'), id...))
	return key(base64.RawURLEncoding.AppendEncode(text, sum[:16]))
}

func balanceKey(tenant, id string) key { return keyOf(tenant, "balance", id) }

func holdKey(tenant, id string) key { return keyOf(tenant, "hold", id) }
