package event_test

import (
	"encoding/json"
	"fmt"
	"log"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

func ExampleNew() {
	type transaction struct {
		ID     string      `json:"transaction_id"`
		Amount json.Number `json:"precise_amount"`
	}
	e, err := event.New("core-ledger", "txn_1:applied", "transaction.applied", transaction{"txn_1", "637831257272814404"})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(e.Data))
	// Output: {"transaction_id":"txn_1","precise_amount":637831257272814404}
}

func ExampleParse() {
	_, err := event.Parse([]byte(`{"specversion":"1.0","source":"core-ledger","id":"1","type":"transaction.*"}`))
	fmt.Println(err)
	// Output: type: "transaction.*" is not dotted words of A-Z, a-z, 0-9, _, -, : and /
}
