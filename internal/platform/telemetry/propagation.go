package telemetry

import (
	"context"
	"net/http"
	"sync"

	"go.opentelemetry.io/contrib/propagators/autoprop"
	"go.opentelemetry.io/otel/baggage"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
)

const propagatorsVariable = "OTEL_PROPAGATORS"

var propagator = sync.OnceValue(func() propagation.TextMapPropagator { //nolint:gochecknoglobals // it depends only on the environment
	chosen, _ := newPropagator() // New logs the error
	return chosen
})

// newPropagator returns the propagators that OTEL_PROPAGATORS names, or W3C Trace Context if it names none that is
// known. The result is usable even with an error, which lists the unknown names.
func newPropagator() (propagation.TextMapPropagator, error) {
	names := words(propagatorsVariable)
	if len(names) == 0 {
		return propagation.TraceContext{}, nil
	}
	chosen, err := autoprop.TextMapPropagator(names...)
	if chosen == nil {
		return propagation.TraceContext{}, err
	}
	return chosen, err
}

// Extract returns ctx with the caller's trace, from the headers that OTEL_PROPAGATORS chooses. Baggage is dropped,
// because it is the ledger's own and the receivers are other companies.
func Extract(ctx context.Context, header http.Header) context.Context {
	return baggage.ContextWithoutBaggage(propagator().Extract(ctx, propagation.HeaderCarrier(header)))
}

// Inject adds the trace of ctx to a request, in the headers that OTEL_PROPAGATORS chooses.
func Inject(ctx context.Context, header http.Header) {
	// Without a trace, b3 would send a header that turns the receiver's own sampling off.
	if trace.SpanContextFromContext(ctx).IsValid() {
		propagator().Inject(ctx, propagation.HeaderCarrier(header))
	}
}

// UsesOtherHeaders reports whether Extract may find a trace in other headers than those of W3C Trace Context.
func UsesOtherHeaders() bool {
	_, standard := propagator().(propagation.TraceContext)
	return !standard
}
