package bench

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
	"github.com/ledgerhook/ledgerhook/streams"
)

// poster returns a function that posts a body with the headers that fill sets.
func (t *trial) poster(url string, fill func(http.Header, []byte)) func(body []byte) error {
	client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: publishers}}
	t.later(client.CloseIdleConnections)
	return func(body []byte) error {
		request, err := http.NewRequestWithContext(t.ctx, http.MethodPost, url, bytes.NewReader(body))
		if err != nil {
			return err
		}
		request.Header.Set("Content-Type", "application/json")
		fill(request.Header, body)
		response, err := client.Do(request)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		_, err = io.Copy(io.Discard, response.Body)
		if err == nil && response.StatusCode/100 != 2 {
			err = fmt.Errorf("%s answered %s", url, response.Status)
		}
		return err
	}
}

// webhook returns a function that signs an event's data, and posts it to the receiver.
func (t *trial) webhook() func(data []byte) error {
	signer, err := signature.NewSigner(signature.Blnk, signingSecret)
	t.check(err)
	t.receiver.learn(0, signingSecret)
	post := t.poster(t.receiver.url(0), func(header http.Header, body []byte) { signer.Sign(header, body, time.Now()) })
	return func(data []byte) error { return post(fmt.Appendf(nil, `{"event":%q,"data":%s}`, eventType, data)) }
}

// httpLimit measures the first baseline: how many signed POSTs a second reach the receiver when there is no queue.
func (t *trial) httpLimit() float64 {
	defer t.cleanUp()
	post := t.webhook()
	send := func(n int) error { return post(transaction(n)) }
	t.throughput(0, t.config.Events/5, send) // warm up: a cold process is a quarter slower, which would inflate every ratio
	return t.throughput(0, t.config.Events, send)
}

func (t *trial) tempDir() string {
	dir, err := os.MkdirTemp("", "ledgerhook-bench-")
	t.check(err)
	t.later(func() { _ = os.RemoveAll(dir) })
	return dir
}

// bareLoop starts the second baseline, the smallest pipeline that is durable: embedded JetStream, and a loop that
// pulls, parses, signs, POSTs and acks. It returns a function that publishes to that pipeline.
func (t *trial) bareLoop(syncing string) sendFunc {
	config := broker.Config{Listen: "127.0.0.1:0", DataDir: datadir.Dir(t.tempDir())}
	if !t.check(config.Sync.EnvDecode(syncing)) {
		return nil
	}
	server, err := broker.Open(&config, slog.New(slog.DiscardHandler))
	if err != nil {
		t.fail(err)
		return nil
	}
	t.later(func() { t.check(server.Close()) })
	address, err := server.Listen()
	t.check(err)
	stream, err := server.JetStream.CreateStream(t.ctx, jetstream.StreamConfig{Name: "BARE", Subjects: []string{streams.AllEvents}})
	if !t.check(err) {
		return nil
	}
	consumer, err := stream.CreateConsumer(t.ctx, jetstream.ConsumerConfig{Durable: "bare"})
	if !t.check(err) {
		return nil
	}
	pulled, err := consumer.Messages()
	if !t.check(err) {
		return nil
	}
	post, queue := t.webhook(), make(chan jetstream.Msg)
	var running sync.WaitGroup
	running.Go(func() {
		defer close(queue)
		for msg, err := pulled.Next(); err == nil; msg, err = pulled.Next() {
			queue <- msg
		}
	})
	for range publishers {
		running.Go(func() {
			for msg := range queue {
				e, err := event.Parse(msg.Data())
				if t.check(err) && t.check(post(e.Data)) {
					t.check(msg.Ack())
				}
			}
		})
	}
	t.later(func() {
		pulled.Stop()
		running.Wait()
	})
	return t.singly("nats://" + address)
}
