package balance

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A warningKind is one reason why a balance's figures may be wrong.
type warningKind string

const (
	doubtfulAmount  warningKind = "amount"
	notFromDatabase warningKind = "not_from_database"
	twoCurrencies   warningKind = "currency"
	twoPrecisions   warningKind = "precision"
)

// Warning returns why the fact that was last applied may have made a balance wrong, or nil.
func (f *Fold) Warning() error {
	if len(f.warnings) == 0 {
		return nil
	}
	return errors.New(strings.Join(f.warnings, "; "))
}

func (f *Fold) report(text string) {
	if !slices.Contains(f.warnings, text) {
		f.warnings = append(f.warnings, text)
	}
}

// warnOnce adds a lasting warning to the balance, and reports it only if the balance had no warning of that kind.
func (f *Fold) warnOnce(id string, b *Balance, kind warningKind, sequence uint64, text string) {
	isNew := b.warn(kind, sequence, text)
	if isNew {
		f.report(fmt.Sprintf("balance %s: %s", id, text))
	}
}

// warnOfStep adds any warning that applies to a step which is about to be applied to the balance.
func (f *Fold) warnOfStep(id string, b *Balance, s step) {
	switch {
	case b.Generation != 0:
		f.warnOnce(id, b, notFromDatabase, s.Sequence, "the figures come from Blnk's database, so a transaction that came another way was not counted; "+
			"if the database is no longer followed, publish a balance.snapshot")
	case s.Doubt != "" && !b.includes(s):
		b.warn(doubtfulAmount, s.Sequence, s.Doubt)
		f.report(s.Doubt)
	}
}

// warn keeps a warning with the balance, and reports whether it is the first of its kind.
func (b *Balance) warn(kind warningKind, sequence uint64, text string) bool {
	if b.Warnings[kind] != "" {
		return false
	}
	if b.Warnings == nil {
		b.Warnings = map[warningKind]string{}
	}
	b.Warnings[kind] = fmt.Sprintf("since sequence %d: %s", sequence, text)
	return true
}

// clearFigureWarnings removes the warnings that no longer apply once the ledger has supplied the figures itself.
// Warnings about mixed units stay, because the units are mixed in the ledger too.
func (b *Balance) clearFigureWarnings() {
	delete(b.Warnings, doubtfulAmount)
	delete(b.Warnings, notFromDatabase)
}
