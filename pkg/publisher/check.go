package publisher

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

// checkTimeout is longer than the slowest blocking hook can take.
const checkTimeout = 45 * time.Second

// Check asks the tenant's blocking hooks whether a transaction, a JSON object,
// may be applied. It asks once, and waits for up to 45s unless ctx ends sooner.
// After an error, do not apply the transaction.
func (p *Publisher) Check(ctx context.Context, transaction json.RawMessage) (client.Decision, error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	reply, err := p.js.Conn().RequestMsgWithContext(ctx, &nats.Msg{Subject: streams.CheckSubject(p.tenant), Header: traceHeader(ctx), Data: transaction})
	if errors.Is(err, nats.ErrNoResponders) {
		err = fmt.Errorf("the transaction-hooks service is not running: %w", err)
	}
	var decision client.Decision
	if err == nil {
		err = json.Unmarshal(reply.Data, &decision)
	}
	if err != nil {
		return client.Decision{}, fmt.Errorf("check the transaction: %w", err)
	}
	return decision, nil
}
