package transactionhooks

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/nats-io/nats.go"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/ledgerhook/ledgerhook/internal/delivery"
	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A checker asks a tenant's blocking hooks about a transaction. If something goes wrong within Ledgerhook, the
// transaction is refused.
type checker struct {
	registry *endpoint.Registry
	engine   *delivery.Engine
	tracer   trace.Tracer
}

func (c *checker) respond(request *nats.Msg) []byte {
	ctx := trace.ContextWithRemoteSpanContext(context.Background(), eventlog.TraceIn(request.Header))
	ctx, span := c.tracer.Start(ctx, "check", trace.WithSpanKind(trace.SpanKindServer))
	defer span.End()
	decision := c.check(ctx, strings.TrimPrefix(request.Subject, streams.CheckSubject("")), request.Data)
	span.SetAttributes(attribute.Bool("ledgerhook.allowed", decision.Allowed))
	return encode(decision)
}

func (c *checker) check(ctx context.Context, tenant string, transaction []byte) client.Decision {
	e, err := hook.CheckEvent(transaction)
	if err = cmp.Or(event.ValidateTenant(tenant), err); err != nil {
		return refusal("%v", err)
	}
	hooks, err := c.registry.List(ctx, endpoint.Hook, tenant)
	if err != nil {
		return refusal("the hooks cannot be read: %v", err)
	}
	hooks = slices.DeleteFunc(hooks, func(h *endpoint.Endpoint) bool { return !h.Hook.Active || !h.Hook.Blocking })

	entry := &eventlog.Entry{Event: e, Tenant: tenant, WebhookID: e.WebhookID(tenant), Trace: trace.SpanContextFromContext(ctx)}
	verdicts := make([]verdict, len(hooks))
	var asking sync.WaitGroup
	for i, h := range hooks {
		asking.Go(func() { verdicts[i] = c.ask(ctx, h, entry) })
	}
	asking.Wait()

	decision := client.Decision{Allowed: true}
	metaData := [][]byte{rawjson.Field(transaction, "meta_data")}
	for _, v := range verdicts {
		if v.refused && decision.Allowed {
			decision.Allowed, decision.Reason = false, v.reason
		}
		metaData = append(metaData, v.metaData)
	}
	decision.MetaData = merge(metaData)
	if len(decision.MetaData) > event.MaxSize {
		return refusal("the hooks' meta_data is larger than 512 KiB")
	}
	return decision
}

func (c *checker) ask(ctx context.Context, h *endpoint.Endpoint, entry *eventlog.Entry) verdict {
	v, err := c.call(ctx, h, entry)
	switch name := cmp.Or(h.Hook.Name, h.ID); {
	case err != nil && h.Hook.FailOpen:
		return verdict{}
	case err != nil:
		return verdict{refused: true, reason: fmt.Sprintf("the hook %s failed: %v", name, err)}
	case v.refused && v.reason == "":
		v.reason = "refused by the hook " + name
	}
	return v
}

func (c *checker) call(ctx context.Context, h *endpoint.Endpoint, entry *eventlog.Entry) (verdict, error) {
	if h.Held() {
		return verdict{}, fmt.Errorf("it is disabled: %s", h.Health.Reason)
	}
	result, err := c.engine.Call(ctx, h, entry, attempt.Check)
	if err != nil {
		return verdict{}, err
	}
	return judge(result)
}

func refusal(format string, args ...any) client.Decision {
	return client.Decision{Reason: fmt.Sprintf(format, args...), MetaData: []byte("{}")}
}

func encode(decision client.Decision) []byte {
	text, err := json.Marshal(decision, rawjson.Lenient, jsontext.PreserveRawStrings(true))
	if err != nil {
		return encode(refusal("the response cannot be serialized: %v", err))
	}
	return text
}
