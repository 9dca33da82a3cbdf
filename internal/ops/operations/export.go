package operations

import (
	"encoding/csv"
	"io"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// ExportDeliveries writes a list of deliveries as CSV. list returns the page at a cursor, which is empty for the
// first. Nothing is written unless the first page can be read, and only one page is in memory at a time.
func ExportDeliveries(w io.Writer, list func(cursor string) (Page[Delivery], error)) error {
	page, err := list("")
	if err != nil {
		return err
	}
	out := csv.NewWriter(w)
	rows := [][]string{{
		"sequence", "webhook_id", "type", "outcome", "stored_at", "event_id", "transaction_id", "tenant", "endpoint_id",
		"attempt_count", "last_attempt_at", "last_status",
	}}
	for {
		for i := range page.Data {
			rows = append(rows, csvRow(&page.Data[i]))
		}
		if err := out.WriteAll(rows); err != nil || page.Next == "" {
			return err
		}
		rows = rows[:0]
		if page, err = list(page.Next); err != nil {
			return err
		}
	}
}

func csvRow(d *Delivery) []string {
	var last, status string
	if !d.Last.IsZero() {
		last = d.Last.UTC().Format(time.RFC3339Nano)
	}
	if d.Status != 0 {
		status = strconv.Itoa(d.Status)
	}
	row := []string{
		strconv.FormatUint(d.Sequence, 10), d.WebhookID, d.Type, d.Outcome, d.Stored.UTC().Format(time.RFC3339Nano), d.EventID, d.Transaction,
		d.Tenant, d.Endpoint, strconv.Itoa(d.Attempts), last, status,
	}
	for i, cell := range row {
		row[i] = asText(cell)
	}
	return row
}

// asText puts an apostrophe before each character that a spreadsheet could take for the start of a formula. That is one
// at the start of the cell, and one after a character at which some spreadsheets start a new cell, whatever the quotes.
func asText(cell string) string {
	const formulaStarts, separators = "=+-@＝＋－＠", ",;\t\r\n"
	var text strings.Builder
	for i, atStart := 0, true; i < len(cell); {
		r, size := utf8.DecodeRuneInString(cell[i:])
		if (atStart && strings.ContainsRune(formulaStarts, r)) || (i == 0 && unicode.IsControl(r)) {
			text.WriteByte('\'')
		}
		text.WriteString(cell[i : i+size])
		isIgnored := r == '"' || unicode.IsSpace(r) || !unicode.IsGraphic(r)
		atStart, i = strings.ContainsRune(separators, r) || (atStart && isIgnored), i+size
	}
	return text.String()
}
