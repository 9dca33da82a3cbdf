package publisher_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"os"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
	"github.com/ledgerhook/ledgerhook/streams"
)

func ExamplePublisher_Publish() {
	url, stop := startLedgerhook()
	defer stop()

	nc, err := nats.Connect(url, nats.MaxReconnects(-1))
	check(err)
	defer nc.Close()
	pub, err := publisher.New(nc, publisher.Config{Tenant: "acme"})
	check(err)

	e, err := event.New("core-ledger", "txn_1:applied", "transaction.applied", []byte(`{"transaction_id":"txn_1"}`))
	check(err)
	for range 2 {
		receipt, err := pub.Publish(context.Background(), e)
		check(err)
		fmt.Println("sequence", receipt.Sequence, "duplicate", receipt.Duplicate)
	}
	// Output:
	// sequence 1 duplicate false
	// sequence 1 duplicate true
}

func ExamplePublisher_PublishBatch() {
	url, stop := startLedgerhook()
	defer stop()

	nc, err := nats.Connect(url, nats.MaxReconnects(-1))
	check(err)
	defer nc.Close()
	pub, err := publisher.New(nc, publisher.Config{})
	check(err)

	// The rows of an outbox table, say: mark them as sent once this returns nil.
	var events []event.Event
	for row := range 100 {
		e, err := event.New("core-ledger", fmt.Sprint("outbox-", row), "transaction.applied", []byte(`{}`))
		check(err)
		events = append(events, e)
	}
	receipts, err := pub.PublishBatch(context.Background(), events)
	check(err)
	fmt.Println(receipts[99].ID, "is at", receipts[99].Sequence)
	// Output: outbox-99 is at 100
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// startLedgerhook stands in for `ledgerhook serve`.
func startLedgerhook() (url string, stop func()) {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	server, err := broker.Open(&broker.Config{Listen: "127.0.0.1:0", DataDir: datadir.Dir(dir)}, slog.New(slog.DiscardHandler))
	check(err)
	_, err = streams.Ensure(context.Background(), server.JetStream, streams.Settings{})
	check(err)
	address, err := server.Listen()
	check(err)
	return "nats://" + address, func() {
		check(server.Close())
		check(os.RemoveAll(dir))
	}
}
