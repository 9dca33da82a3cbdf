package outbox_test

import (
	"context"
	"database/sql"
	"log"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/outbox"
)

func ExampleTable_Add() {
	pay := func(ctx context.Context, tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, "UPDATE accounts SET units = units - 1250 WHERE id = 'acc_1'"); err != nil {
			return err
		}
		payout := event.Event{Source: "billing", ID: "po_1", Type: "payout.new", Data: []byte(`{"account":"acc_1","units":1250}`)}
		if err := (outbox.Table{Tenant: "acme"}).Add(ctx, tx, payout); err != nil {
			return err
		}
		return tx.Commit()
	}
	var tx *sql.Tx // from db.BeginTx
	if err := pay(context.Background(), tx); err != nil {
		log.Print(err)
	}
}

func TestATablesNameIsQuotedOrRefused(t *testing.T) {
	t.Parallel()
	for name, want := range map[string]string{
		"": outbox.DefaultTable, "Events": `"events"`, "billing.order": `"billing"."order"`, `Billing."My.Events"`: `"billing"."My.Events"`,
	} {
		got, err := outbox.Table{Name: name}.Identifier()
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
	for _, name := range []string{"a; DROP TABLE b", "a.b.c", `"a"b"`, "1a", "a.", "a\n"} {
		_, err := outbox.Table{Name: name}.Identifier()
		assert.ErrorContains(t, err, "is not a table's name", name)
	}
}
