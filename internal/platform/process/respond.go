package process

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
)

// maxRequests bounds the requests on one subject that a process works on at once.
const maxRequests = 1024

// Respond answers NATS requests until ctx ends, sharing them with the other
// replicas. It then finishes those that it has begun. When too many are in
// progress, it gives the busy answer at once.
func (p *Process) Respond(ctx context.Context, subject string, answer func(*nats.Msg) []byte, busy []byte, listening func()) error {
	var working sync.WaitGroup
	slots := make(chan struct{}, maxRequests)
	nc := p.JetStream.Conn()
	sub, err := nc.QueueSubscribe(subject, p.service, func(msg *nats.Msg) {
		if !isInbox(msg.Reply) {
			return
		}
		// A reply that is lost shows as a timeout to the one who asked.
		select {
		case slots <- struct{}{}:
			working.Go(func() {
				defer func() { <-slots }()
				_ = nc.Publish(msg.Reply, answer(msg))
			})
		default:
			_ = nc.Publish(msg.Reply, busy)
		}
	})
	if err != nil {
		return fmt.Errorf("subscribe to %s: %w", subject, err)
	}
	closed := make(chan struct{})
	sub.SetClosedHandler(func(string) { close(closed) })
	_ = nc.FlushTimeout(time.Second) // while NATS is away, it subscribes on its return
	listening()

	<-ctx.Done()
	if !nc.IsConnected() || sub.Drain() != nil {
		_ = sub.Unsubscribe() // fails only if it has ended already
	}
	select {
	case <-closed:
	case <-time.After(5 * time.Second):
	}
	working.Wait()
	return nil
}

// isInbox refuses a reply address in the server's subjects or ours. A publisher
// with narrow permissions could otherwise have us write there in its stead.
func isInbox(subject string) bool {
	return subject != "" && !strings.HasPrefix(subject, "$") &&
		!strings.HasPrefix(subject, "ledger.") && !strings.HasPrefix(subject, "ledgerhook.")
}
