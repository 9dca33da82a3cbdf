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

// Respond serves the NATS requests on subject until ctx ends, and then finishes those that it has begun. A queue
// group shares the requests among the replicas. The response to a request is the result of handle or, while
// maxRequests are in progress, busy, which is sent at once. Respond calls listening once it has subscribed.
func (p *Process) Respond(ctx context.Context, subject string, handle func(*nats.Msg) []byte, busy []byte, listening func()) error {
	var working sync.WaitGroup
	slots := make(chan struct{}, maxRequests)
	nc := p.JetStream.Conn()
	sub, err := nc.QueueSubscribe(subject, p.service, func(msg *nats.Msg) {
		if !isInbox(msg.Reply) {
			return
		}
		// Publish errors are ignored, because the requester sees a lost response as a timeout.
		select {
		case slots <- struct{}{}:
			working.Go(func() {
				defer func() { <-slots }()
				_ = nc.Publish(msg.Reply, handle(msg))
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
	_ = nc.FlushTimeout(time.Second) // if NATS is unavailable, the client subscribes when it reconnects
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

// isInbox reports whether subject is safe to send a response to. It refuses the NATS server's subjects and
// Ledgerhook's own. Otherwise a publisher with narrow permissions could name one as its reply subject, and make us
// write there on its behalf.
func isInbox(subject string) bool {
	return subject != "" && !strings.HasPrefix(subject, "$") &&
		!strings.HasPrefix(subject, "ledger.") && !strings.HasPrefix(subject, "ledgerhook.")
}
